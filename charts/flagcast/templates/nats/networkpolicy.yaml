{{- if and .Values.nats.enabled .Values.nats.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "flagcast.metadata" (list . "nats" "-nats") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "flagcast.selector" (list . "nats") | nindent 6 }}
  policyTypes: [Ingress]
  # Monitoring stays closed, since it shows environment keys. The kubelet needs no rule.
  ingress:
    {{- range $component, $port := dict "node" 4222 "nats" 6222 }}
    - ports:
        - {port: {{ $port }}, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              {{- include "flagcast.selector" (list $ $component) | nindent 14 }}
    {{- end }}
{{- end }}
