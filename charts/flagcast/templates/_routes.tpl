{{/*
Takes (list $ syntax), and gives the client routes as a YAML list of patterns. Each is tied to the
path's end, and a proxy that reads one literally matches nothing.
*/}}
{{- define "flagcast.clientRoutes" -}}
{{- range (first .).Files.Get "files/client-routes.yaml" | fromYamlArray }}
{{- if eq (last $) "regex" }}
- {{ printf "%s/?$" (regexReplaceAllLiteral "\\{\\w+\\}" . "[^/]+") | quote }}
{{- else }}
- {{ regexReplaceAllLiteral "\\{\\w+\\}" . "*" | quote }}
{{- end }}
{{- end }}
{{- end -}}
