apiVersion: v1
kind: Service
metadata:
  {{- include "flagcast.metadata" (list . "node" "") | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type | default "ClusterIP" }}
  {{- with .Values.service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  selector:
    {{- include "flagcast.selector" (list . "node") | nindent 4 }}
  ports:
    - name: {{ include "flagcast.scheme" . }}
      port: {{ int .Values.service.port }}
      targetPort: http
