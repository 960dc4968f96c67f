{{- if .Values.nats.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "flagcast.metadata" (list . "nats" "-nats") | nindent 2 }}
data:
  {{- include "flagcast.nats.files" . | nindent 2 }}
{{- end }}
