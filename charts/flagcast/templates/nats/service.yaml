{{- if .Values.nats.enabled -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "flagcast.metadata" (list . "nats" "-nats") | nindent 2 }}
spec:
  clusterIP: None
  # The servers find each other while they start.
  publishNotReadyAddresses: true
  selector:
    {{- include "flagcast.selector" (list . "nats") | nindent 4 }}
  ports:
    # In NATS the server speaks first, which a mesh that sniffs protocols must be told.
    - {name: client, port: 4222, appProtocol: tcp}
    - {name: route, port: 6222, appProtocol: tcp}
{{- end }}
