{{- with .Values.ingress -}}
{{- if .enabled -}}
{{- $idle := max 60 (mul 4 (int $.Values.heartbeatSeconds)) | toString -}}
{{- $streaming := dict
  "nginx.ingress.kubernetes.io/use-regex" (eq .pathSyntax "regex" | toString)
  "nginx.ingress.kubernetes.io/proxy-buffering" "off"
  "nginx.ingress.kubernetes.io/proxy-read-timeout" $idle
  "nginx.ingress.kubernetes.io/proxy-send-timeout" $idle
  "nginx.ingress.kubernetes.io/backend-protocol" (include "flagcast.scheme" $ | upper)
-}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "flagcast.metadata" (list $ "node" "") | nindent 2 }}
  annotations:
    {{- mergeOverwrite $streaming .annotations | toYaml | nindent 4 }}
spec:
  {{- with .className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .tls }}
  tls:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range .hosts }}
    - host: {{ quote . }}
      http:
        paths:
          {{- range include "flagcast.clientRoutes" (list $ $.Values.ingress.pathSyntax) | fromYamlArray }}
          - path: {{ quote . }}
            pathType: ImplementationSpecific
            backend:
              service:
                name: {{ include "flagcast.fullname" $ }}
                port:
                  number: {{ int $.Values.service.port }}
          {{- end }}
    {{- end }}
{{- end }}
{{- end }}
