{{- if and .Values.nats.enabled (gt (int .Values.nats.replicaCount) 1) -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "flagcast.metadata" (list . "nats" "-nats") | nindent 2 }}
spec:
  # The stream has three replicas, however many servers there are.
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "flagcast.selector" (list . "nats") | nindent 6 }}
{{- end }}
