{{- if .Values.prometheusRule.enabled -}}
{{- /* The operator names a job after its Service. */ -}}
{{- $scope := printf "job=%q, namespace=%q" (include "flagcast.fullname" .) .Release.Namespace -}}
{{- /* A spread is slow on purpose, so it moves the bound to the next bucket. Prometheus 3 writes 15 as 15.0. */ -}}
{{- $spread := int .Values.spreadSeconds -}}
{{- $bound := "2.5" -}}
{{- if gt $spread 12 }}{{ $bound = "60|60.0" }}{{ else if gt $spread 2 }}{{ $bound = "15|15.0" }}{{ else if $spread }}{{ $bound = "5|5.0" }}{{ end -}}
{{- $file := .Files.Get "files/alerts.yaml" | replace `job="flagcast"` $scope | replace `le="2.5"` (printf "le=~%q" $bound) | fromYaml -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "flagcast.metadata" (list . "node" "" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  groups:
    {{- range $file.groups }}
    - name: {{ .name }}
      rules:
        {{- range .rules }}
        {{- if not (has .alert $.Values.prometheusRule.without) }}
        {{- list . | toYaml | nindent 8 }}
        {{- end }}
        {{- end }}
    {{- end }}
{{- end }}
