{{/* The routes of each flag API that is mirrored, as a YAML list. */}}
{{- define "flagcast.mirrorRoutes" -}}
{{- $files := dict "flagsmith" "files/mirror-routes.yaml" "unleash" "files/unleash-routes.yaml" -}}
{{- $routes := list -}}
{{- range include "flagcast.upstreams" . | splitList " " | compact -}}
{{- $routes = concat $routes (get $files . | $.Files.Get | fromYamlArray) -}}
{{- end -}}
{{- toYaml $routes -}}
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
For each rule of the HTTPRoute, a list of matches. A gateway may rank a regular expression below the
prefix of a flag API on the same host, so one is used only where a parameter is not at the end.
The mirror's routes share rules, because an HTTPRoute may have only 16 rules, of 8 matches each.
*/}}
{{- define "flagcast.gatewayRules" -}}
{{- $patterns := include "flagcast.clientRoutes" (list . "regex") | fromYamlArray -}}
{{- $rules := list -}}
{{- range $index, $route := .Files.Get "files/client-routes.yaml" | fromYamlArray -}}
{{- $path := dict "type" "RegularExpression" "value" (index $patterns $index) -}}
{{- if not (contains "{" $route) -}}
{{- $path = dict "type" "Exact" "value" $route -}}
{{- else if not (contains "{" (dir $route)) -}}
{{- $path = dict "type" "PathPrefix" "value" (dir $route) -}}
{{- end -}}
{{- $matches := list -}}
{{- range list "GET" "HEAD" "OPTIONS" -}}
{{- $matches = append $matches (dict "method" . "path" $path) -}}
{{- end -}}
{{- $rules = append $rules $matches -}}
{{- end -}}
{{- $mirrored := list -}}
{{- range $route := include "flagcast.mirrorRoutes" . | fromYamlArray -}}
{{- range $path := list $route.path (printf "%s/" $route.path) -}}
{{- range $route.methods -}}
{{- $mirrored = append $mirrored (dict "method" . "path" (dict "type" "Exact" "value" $path)) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- range chunk 8 $mirrored -}}
{{- $rules = append $rules . -}}
{{- end -}}
{{- toYaml $rules -}}
{{- end -}}
