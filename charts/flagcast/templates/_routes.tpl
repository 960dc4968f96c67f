{{/* The mirror's routes as a YAML list, which is empty without an upstream. */}}
{{- define "flagcast.mirrorRoutes" -}}
{{- if include "flagcast.hasUpstream" . -}}
{{ .Files.Get "files/mirror-routes.yaml" }}
{{- else -}}
[]
{{- end -}}
{{- end -}}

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
{{- range include "flagcast.mirrorRoutes" (first .) | fromYamlArray }}
{{- if eq (last $) "regex" }}
- {{ printf "%s/?$" .path | quote }}
{{- else }}
- {{ quote .path }}
- {{ printf "%s/" .path | quote }}
{{- end }}
{{- end }}
{{- end -}}

{{/*
For each client route, what a gateway is to match. A gateway may rank a regular expression below the
prefix of a flag API on the same host, so one is used only where a parameter is not at the end.
*/}}
{{- define "flagcast.gatewayRoutes" -}}
{{- $patterns := include "flagcast.clientRoutes" (list . "regex") | fromYamlArray -}}
{{- range $index, $route := .Files.Get "files/client-routes.yaml" | fromYamlArray }}
- methods: [GET, HEAD, OPTIONS]
{{- if not (contains "{" $route) }}
  type: Exact
  paths: [{{ quote $route }}]
{{- else if not (contains "{" (dir $route)) }}
  type: PathPrefix
  paths: [{{ dir $route | quote }}]
{{- else }}
  type: RegularExpression
  paths: [{{ index $patterns $index | quote }}]
{{- end }}
{{- end }}
{{- range include "flagcast.mirrorRoutes" . | fromYamlArray }}
- methods: {{ toJson .methods }}
  type: Exact
  paths: [{{ quote .path }}, {{ printf "%s/" .path | quote }}]
{{- end }}
{{- end -}}
