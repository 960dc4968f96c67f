{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "flagcast.metadata" (list . "node" "-dashboard" .Values.dashboard.labels) | nindent 2 }}
data:
  flagcast.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
