{{- with include "flagcast.secretData" . -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "flagcast.metadata" (list $ "node" "-settings") | nindent 2 }}
type: Opaque
data:
  {{- trim . | nindent 2 }}
{{- end }}
