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

{{/*
The client routes as a gateway's path matches. A gateway may rank a regular expression below the
prefix of a flag API on the same host, so one is used only where a parameter is not at the end.
*/}}
{{- define "flagcast.gatewayPaths" -}}
{{- $patterns := include "flagcast.clientRoutes" (list . "regex") | fromYamlArray -}}
{{- range $index, $route := .Files.Get "files/client-routes.yaml" | fromYamlArray }}
{{- if not (contains "{" $route) }}
- {type: Exact, value: {{ quote $route }}}
{{- else if not (contains "{" (dir $route)) }}
- {type: PathPrefix, value: {{ dir $route | quote }}}
{{- else }}
- {type: RegularExpression, value: {{ index $patterns $index | quote }}}
{{- end }}
{{- end }}
{{- end -}}
