{{- include "flagcast.checks" . -}}
{{- $files := include "flagcast.files" . | fromYaml -}}
{{- $scheme := include "flagcast.scheme" . | upper -}}
{{- $pause := int .Values.shutdown.pauseSeconds -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "flagcast.metadata" (list . "node" "") | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicaCount }}
  {{- end }}
  # An old node stays until a new one is ready, so that the new one can take over its identities.
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "flagcast.selector" (list . "node") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "flagcast.labels" (list . "node") | fromYaml) .Values.podLabels (.Values.commonLabels | default dict) | toYaml | nindent 8 }}
      annotations:
        {{- $checksum := dict "checksum/config" (include "flagcast.secretData" . | sha256sum) }}
        {{- merge $checksum .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- include "flagcast.pod" (list . .Values) | nindent 6 }}
      {{- include "flagcast.spread" (list . "node" .Values.topologySpreadConstraints) | nindent 6 }}
      # The pause, the drain, and time for the node to delete its consumers.
      terminationGracePeriodSeconds: {{ add $pause (int .Values.shutdown.drainSeconds) 10 }}
      containers:
        - name: flagcast
          {{- include "flagcast.container" (list . .Values.image) | nindent 10 }}
          args: [serve]
          env:
            {{- include "flagcast.env" . | trim | nindent 12 }}
            {{- range $name, $from := .Values.extraEnvFromSecret }}
            - name: {{ quote $name }}
              valueFrom:
                secretKeyRef:
                  name: {{ quote $from.secretName }}
                  key: {{ quote $from.secretKey }}
            {{- end }}
            {{- range $name, $value := .Values.extraEnv }}
            - name: {{ quote $name }}
              {{- /* toJson writes a million in full. */}}
              value: {{ ternary $value (toJson $value) (kindIs "string" $value) | quote }}
            {{- end }}
          ports:
            - name: http
              containerPort: 8088
          # No probe asks /readyz: a store outage would then take every node out at once.
          startupProbe:
            httpGet: {path: /livez, port: http, scheme: {{ $scheme }}}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /health/readiness/, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: /livez, port: http, scheme: {{ $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          {{- if $pause }}
          lifecycle:
            preStop:
              sleep:
                seconds: {{ $pause }}
          {{- end }}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          {{- if or $files .Values.extraVolumeMounts }}
          volumeMounts:
            {{- if $files }}
            - name: files
              mountPath: /etc/flagcast
              readOnly: true
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
      {{- if or $files .Values.extraVolumes }}
      volumes:
        {{- if $files }}
        - name: files
          projected:
            sources:
              {{- range $files }}
              - secret:
                  name: {{ quote .secret }}
                  items:
                    - {key: {{ quote .key }}, path: {{ .path }}}
              {{- end }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- end }}
