{{/* The flagsmith values, as YAML. `helm upgrade --reuse-values` from a chart without them gives no defaults. */}}
{{- define "flagcast.flagsmith" -}}
{{- $defaults := dict "existingSecretKey" "keys" "webhookSecret" (dict "existingSecretKey" "webhook-secret") -}}
{{- mergeOverwrite $defaults (.Values.flagsmith | default dict) | toYaml -}}
{{- end -}}

{{/* The same for the unleash values. */}}
{{- define "flagcast.unleash" -}}
{{- mergeOverwrite (dict "existingSecretKey" "tokens") (.Values.unleash | default dict) | toYaml -}}
{{- end -}}

{{/* Takes (list $ name). Not empty if the user sets that variable in extraEnv or extraEnvFromSecret. */}}
{{- define "flagcast.isExtra" -}}
{{- $values := (first .).Values -}}
{{- if or (hasKey $values.extraEnv (last .)) (hasKey $values.extraEnvFromSecret (last .)) -}}
true
{{- end -}}
{{- end -}}

{{/* The kinds of flag API that the nodes mirror, separated by spaces. Empty if there is none. */}}
{{- define "flagcast.upstreams" -}}
{{- $inConfig := include "flagcast.configUpstreams" . -}}
{{- $kinds := list -}}
{{- range $kind := list "flagsmith" "unleash" -}}
{{- $variable := printf "FLAGCAST_%s_URL" (upper $kind) -}}
{{- if or (index $.Values $kind).url (include "flagcast.isExtra" (list $ $variable)) (contains $kind $inConfig) -}}
{{- $kinds = append $kinds $kind -}}
{{- end -}}
{{- end -}}
{{- join " " $kinds -}}
{{- end -}}

{{/*
The kinds of upstream in the config file. Helm before 3.17 can't parse TOML, so this looks for a kind
under the table's header, as a dotted key or in the inline form. It first blanks out strings,
comments and an environment that is named upstream. If it can read no kind, it assumes Flagsmith.
*/}}
{{- define "flagcast.configUpstreams" -}}
{{- $text := regexReplaceAll `["'](environments|upstream|kind|url|flagsmith|unleash)["']` (.Values.config | default "") "${1}" -}}
{{- $text = regexReplaceAll `(?s:""".*?"""|'''.*?''')|"(\\.|[^"\\\n])*"|'[^'\n]*'|#.*` $text "_" -}}
{{- $text = regexReplaceAll `[ \t\r]` $text "" | replace "environments.upstream" "environments._" -}}
{{- $key := `(?m)(\.upstream\].*\n(([^\[\n].*)?\n)*|(^|[.{,])upstream(\.|=\{(([^{}]|\{[^{}]*\})*[,\n])?))` -}}
{{- $unleash := regexMatch (print $key "kind=unleash") $text -}}
{{- if $unleash }}unleash {{ end -}}
{{- if regexMatch (print $key (ternary "kind=flagsmith" "(kind|url)=" $unleash)) $text }}flagsmith{{ end -}}
{{- end -}}
