{{/* Takes a size such as 64MiB, 128Mi or 1GB, and gives its bytes. 0 if it can't be read. */}}
{{- define "flagcast.bytes" -}}
{{- $text := ternary . (toJson .) (kindIs "string" .) | toString | lower | replace " " "" | trimSuffix "b" -}}
{{- $unit := regexFind "[kmgt]i?$" $text -}}
{{- $factors := dict "k" 1e3 "m" 1e6 "g" 1e9 "t" 1e12 "ki" 1024 "mi" 1048576 "gi" 1073741824 "ti" 1099511627776 -}}
{{- mulf (trimSuffix $unit $text | float64) (get $factors $unit | default 1) | int64 -}}
{{- end -}}
