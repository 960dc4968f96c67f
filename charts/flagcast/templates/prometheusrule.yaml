{{- with .Values.prometheusRule -}}
{{- if .enabled -}}
{{- /* The operator names a job after its Service. */ -}}
{{- $scope := printf "job=%q, namespace=%q" (.job | default (include "flagcast.fullname" $)) $.Release.Namespace -}}
{{- /* A spread is slow on purpose, so it moves the bound to the next bucket. Prometheus 3 writes 15 as 15.0. */ -}}
{{- $spread := int $.Values.spreadSeconds -}}
{{- $bound := "2.5" -}}
{{- if gt $spread 12 }}{{ $bound = "60|60.0" }}{{ else if gt $spread 2 }}{{ $bound = "15|15.0" }}{{ else if $spread }}{{ $bound = "5|5.0" }}{{ end -}}
{{- $groups := ($.Files.Get "files/alerts.yaml" | replace `job="flagcast"` $scope | replace `le="2.5"` (printf "le=~%q" $bound) | fromYaml).groups -}}
{{- if $.Values.nats.enabled -}}
{{- $nats := include "flagcast.nats.fullname" $ -}}
{{- $text := $.Files.Get "files/nats-alerts.yaml" | replace `namespace="default"` (printf "namespace=%q" $.Release.Namespace) -}}
{{- $text = regexReplaceAll `("|"data-)flagcast-nats` $text (print "${1}" $nats) -}}
{{- $groups = concat $groups (fromYaml $text).groups -}}
{{- end -}}
{{- $options := . -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "flagcast.metadata" (list $ "node" "" .labels) | nindent 2 }}
spec:
  groups:
    {{- range $groups }}
    {{- $rules := list }}
    {{- range .rules }}
    {{- if not (has .alert $options.without) }}
    {{- /* Perhaps nothing scrapes the nodes, so this alert waits until Prometheus has tried to. */}}
    {{- if and (eq .alert "FlagcastDown") (not $.Values.serviceMonitor.enabled) }}
    {{- $_ := set . "expr" (printf "%s and on () count_over_time(up{%s}[1d])" .expr $scope) }}
    {{- end }}
    {{- $_ := mergeOverwrite .labels (dict "namespace" $.Release.Namespace) ($options.alertLabels | default dict) }}
    {{- $_ := set .annotations "runbook_url" (printf "%s#%s" ($options.runbookUrl | default "docs/runbook.md") (lower .alert)) }}
    {{- $rules = append $rules . }}
    {{- end }}
    {{- end }}
    {{- if $rules }}
    - name: {{ .name }}
      rules:
        {{- toYaml $rules | nindent 8 }}
    {{- end }}
    {{- end }}
{{- end }}
{{- end }}
