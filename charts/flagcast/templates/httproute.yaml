{{- with .Values.httpRoute -}}
{{- if .enabled -}}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "flagcast.metadata" (list $ "node" "") | nindent 2 }}
  {{- with .annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  parentRefs:
    {{- toYaml .parentRefs | nindent 4 }}
  {{- with .hostnames }}
  hostnames:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range include "flagcast.gatewayRules" $ | fromYamlArray }}
    - matches:
        {{- toYaml . | nindent 8 }}
      # A stream is one long response, so it gets no deadline.
      timeouts:
        request: 0s
      # With the defaults spelt out, a GitOps tool sees no difference.
      backendRefs:
        - group: ""
          kind: Service
          name: {{ include "flagcast.fullname" $ }}
          port: {{ int $.Values.service.port }}
          weight: 1
    {{- end }}
{{- end }}
{{- end }}
