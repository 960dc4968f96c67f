{{/* What the install notes warn of: values that are allowed, but may not do what was meant. */}}
{{- define "flagcast.warnings" -}}
{{- if eq .Values.image.repository "flagcast" }}
WARNING: No flagcast image is published yet. Unless your hosts already have one named flagcast, the
pods will stay in ImagePullBackOff. Build docker/Dockerfile, push it, and set image.repository.
{{ end }}

{{- with .Values.ingress }}
{{- if and .enabled .paths }}
{{- range .paths }}
{{- $prefix := printf "%s/" (trimSuffix "/" (trimSuffix "*" .path)) }}
{{- $open := list }}
{{- $key := regexFind "^/sse/environments/[^/]+/" $prefix | default "/sse/environments/{key}/" }}
{{- range list "/metrics" "/health/mirrors" "/console" "/stream/tail" "/admin/changes" "/admin/environments" (print $key "queue-change") (print $key "reach") }}
{{- if hasPrefix $prefix (print . "/") }}
{{- $open = append $open . }}
{{- end }}
{{- end }}
{{- if and $open (ne .pathType "Exact") }}
WARNING: {{ .path }} in ingress.paths also exposes private routes. Narrow it, or block these in your
controller: {{ join ", " $open }}
{{ end }}
{{- end }}
{{- else if .enabled }}
{{- $class := .className | default (get .annotations "kubernetes.io/ingress.class") }}
{{- if not (contains (ternary "nginx" "alb" (eq .pathSyntax "regex")) $class) }}
WARNING: The chart does not know whether {{ with $class }}the ingress class {{ . }}{{ else }}the default ingress class{{ end }} reads {{ .pathSyntax }} paths.
If it does not, no client gets through. Set ingress.pathSyntax to regex for ingress-nginx or to
wildcard for AWS ALB. For another controller, list the paths in ingress.paths.
{{ end }}
{{- end }}
{{- end }}

{{- if ne (.Values.service.type | default "ClusterIP") "ClusterIP" }}
WARNING: A {{ .Values.service.type }} Service exposes every route, including /metrics and queue-change.
Keep it on a private network, and let clients in through ingress or httpRoute.
{{ end }}

{{- $remembers := and (contains "flagsmith" (include "flagcast.upstreams" .)) (ne (toString (include "flagcast.flagsmith" . | fromYaml).identities) "forward") }}
{{- if and $remembers (not (include "flagcast.isExtra" (list . "FLAGCAST_IDENTITY_MEMORY"))) }}
{{- $needed := add 64 (div (include "flagcast.bytes" (.Values.identityMemory | default "64MiB")) 1048576) }}
{{- range $kind := list "requests" "limits" }}
{{- $given := (get ($.Values.resources | default dict) $kind | default dict).memory | default 0 | include "flagcast.bytes" | int64 }}
{{- if and $given (lt $given (mul $needed 1048576)) }}
WARNING: Remembered identities can fill identityMemory, and a node needs room beside them.
Raise resources.{{ $kind }}.memory to at least {{ $needed }}Mi, or lower identityMemory.
{{ end }}
{{- end }}
{{- end }}

{{- if and .Values.prometheusRule.enabled (not .Values.serviceMonitor.enabled) }}
WARNING: The nodes' alerts stay silent until Prometheus scrapes them. Set serviceMonitor.enabled, or
scrape them with the labels job={{ .Values.prometheusRule.job | default (include "flagcast.fullname" .) }} and namespace={{ .Release.Namespace }}.
{{ end }}

{{- if and .Values.nats.enabled (not .Values.nats.auth.existingSecret) }}
WARNING: The NATS password follows from the publisher token, so changing the token is an outage.
To keep the two apart, set nats.auth.existingSecret. See "Changing the token" in docs/deploying.md.
{{ end }}
{{- end -}}
