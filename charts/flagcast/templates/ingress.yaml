{{- with .Values.ingress -}}
{{- if .enabled -}}
{{- $idle := max 60 (mul 4 (int $.Values.heartbeatSeconds)) | toString -}}
{{- $paths := .paths | default list -}}
{{- if not $paths -}}
{{- range include "flagcast.clientRoutes" (list $ .pathSyntax) | fromYamlArray -}}
{{- $paths = append $paths (dict "path" . "pathType" "ImplementationSpecific") -}}
{{- end -}}
{{- end -}}
{{- /* With use-regex, ingress-nginx would read Exact and Prefix paths as regular expressions too. */ -}}
{{- $regex := false -}}
{{- range $paths -}}
{{- $regex = or $regex (and (eq .pathType "ImplementationSpecific") (eq $.Values.ingress.pathSyntax "regex")) -}}
{{- end -}}
{{- $streaming := dict
  "nginx.ingress.kubernetes.io/use-regex" (toString $regex)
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
          {{- range $paths }}
          - path: {{ quote .path }}
            pathType: {{ .pathType }}
            backend:
              service:
                name: {{ include "flagcast.fullname" $ }}
                port:
                  number: {{ int $.Values.service.port }}
          {{- end }}
    {{- end }}
{{- end }}
{{- end }}
