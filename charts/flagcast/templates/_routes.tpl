{{/* The routes of each flag API that is mirrored, as a YAML list. */}}
{{- define "flagcast.mirrorRoutes" -}}
{{- $files := dict "flagsmith" "files/mirror-routes.yaml" "unleash" "files/unleash-routes.yaml" -}}
{{- $routes := list -}}
{{- range include "flagcast.upstreams" . | splitList " " | compact -}}
{{- $routes = concat $routes (get $files . | $.Files.Get | fromYamlArray) -}}
{{- end -}}
{{- toYaml $routes -}}
{{- end -}}

{{/* Takes a route, and gives its regular expression, which allows a trailing slash. */}}
{{- define "flagcast.routeRegex" -}}
{{- regexReplaceAllLiteral "\\{\\w+\\}" . "[^/]+" }}/?$
{{- end -}}

{{/* Takes a route, and gives it with a wildcard for each parameter. */}}
{{- define "flagcast.routeWildcard" -}}
{{- regexReplaceAllLiteral "\\{\\w+\\}" . "*" -}}
{{- end -}}

{{/*
Takes (list $ syntax), and gives the client routes as a YAML list of patterns. Each is tied to the
path's end, and a proxy that reads one literally matches nothing.
*/}}
{{- define "flagcast.clientRoutes" -}}
{{- range (first .).Files.Get "files/client-routes.yaml" | fromYamlArray }}
{{- if eq (last $) "regex" }}
- {{ include "flagcast.routeRegex" . | quote }}
{{- else }}
- {{ include "flagcast.routeWildcard" . | quote }}
{{- end }}
{{- end }}
{{- range include "flagcast.mirrorRoutes" (first .) | fromYamlArray }}
{{- if eq (last $) "regex" }}
- {{ include "flagcast.routeRegex" .path | quote }}
{{- else }}
- {{ include "flagcast.routeWildcard" .path | quote }}
- {{ include "flagcast.routeWildcard" .path | printf "%s/" | quote }}
{{- end }}
{{- end }}
{{- end -}}

{{/*
For each rule of the HTTPRoute, a list of matches. A gateway may rank a regular expression below the
prefix of a flag API on the same host, so one is used only where a parameter is not at the end.
The mirror's routes share rules, because an HTTPRoute may have only 16 rules, of 8 matches each.
*/}}
{{- define "flagcast.gatewayRules" -}}
{{- $rules := list -}}
{{- range $route := .Files.Get "files/client-routes.yaml" | fromYamlArray -}}
{{- $path := dict "type" "RegularExpression" "value" (include "flagcast.routeRegex" $route) -}}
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
{{- $paths := list (dict "type" "Exact" "value" $route.path) (dict "type" "Exact" "value" (printf "%s/" $route.path)) -}}
{{- if contains "{" $route.path -}}
{{- $paths = list (dict "type" "RegularExpression" "value" (include "flagcast.routeRegex" $route.path)) -}}
{{- end -}}
{{- range $path := $paths -}}
{{- range $route.methods -}}
{{- $mirrored = append $mirrored (dict "method" . "path" $path) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- range chunk 8 $mirrored -}}
{{- $rules = append $rules . -}}
{{- end -}}
{{- toYaml $rules -}}
{{- end -}}
