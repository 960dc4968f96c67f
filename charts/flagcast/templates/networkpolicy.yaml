{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "flagcast.metadata" (list . "node" "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "flagcast.selector" (list . "node") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {port: 8088, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              {{- include "flagcast.selector" (list . "test") | nindent 14 }}
        {{- .Values.networkPolicy.from | default (list (dict "podSelector" dict)) | toYaml | nindent 8 }}
{{- end }}
