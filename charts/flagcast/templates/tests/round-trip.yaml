{{- $tls := .Values.tls -}}
{{- $ownAuthority := and $tls.existingSecret $tls.caKey -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "flagcast.metadata" (list . "test" "-test" (.Values.test).podLabels) | nindent 2 }}
  annotations:
    helm.sh/hook: test
    # The pod stays after a run, for `helm test --logs`.
    helm.sh/hook-delete-policy: before-hook-creation
    {{- with omit ((.Values.test).podAnnotations | default dict) "helm.sh/hook" "helm.sh/hook-delete-policy" }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  restartPolicy: Never
  activeDeadlineSeconds: 120
  {{- include "flagcast.pod" (list . (pick .Values "nodeSelector" "tolerations")) | nindent 2 }}
  containers:
    - name: check
      {{- include "flagcast.container" (list . .Values.image) | nindent 6 }}
      args:
        - check
        - {{ include "flagcast.url" . }}
        - --quick
        {{- if $tls.existingSecret }}
        - --tls-server-name
        - {{ $tls.serverName | default (include "flagcast.host" .) | quote }}
        {{- end }}
        {{- if $ownAuthority }}
        - --ca
        - /etc/flagcast/ca.crt
        {{- end }}
      {{- with include "flagcast.token" . }}
      env:
        - name: SSE_AUTHENTICATION_TOKEN
          valueFrom:
            secretKeyRef:
              {{- nindent 14 . }}
      {{- end }}
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 64Mi}
  {{- if $ownAuthority }}
      volumeMounts:
        - name: authority
          mountPath: /etc/flagcast
          readOnly: true
  volumes:
    - name: authority
      projected:
        sources:
          - secret:
              name: {{ quote $tls.existingSecret }}
              items:
                - {key: {{ quote $tls.caKey }}, path: ca.crt}
  {{- end }}
