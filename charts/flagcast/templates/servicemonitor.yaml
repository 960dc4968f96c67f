{{- if .Values.serviceMonitor.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "flagcast.metadata" (list . "node" "" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "flagcast.selector" (list . "node") | nindent 6 }}
  endpoints:
    - port: {{ include "flagcast.scheme" . }}
      scheme: {{ include "flagcast.scheme" . }}
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
      {{- range $field, $rules := pick .Values.serviceMonitor "relabelings" "metricRelabelings" }}
      {{- if $rules }}
      {{- dict $field $rules | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- with .Values.tls }}
      {{- if .existingSecret }}
      tlsConfig:
        serverName: {{ .serverName | default (include "flagcast.host" $) | quote }}
        {{- if .caKey }}
        ca:
          secret:
            name: {{ quote .existingSecret }}
            key: {{ quote .caKey }}
        {{- end }}
      {{- end }}
      {{- end }}
{{- end }}
