{{/* A node's variables, but for the extra ones. */}}
{{- define "flagcast.env" -}}
{{- with include "flagcast.token" . -}}
- name: SSE_AUTHENTICATION_TOKEN
  valueFrom:
    secretKeyRef:
      {{- nindent 6 . }}
{{- end }}
{{- with include "flagcast.adminToken" . }}
- name: FLAGCAST_ADMIN_TOKEN
  valueFrom:
    secretKeyRef:
      {{- nindent 6 . }}
{{- end }}
{{- if .Values.nats.enabled }}
- name: NATS_PASSWORD
  valueFrom:
    secretKeyRef:
      {{- include "flagcast.nats.password" . | nindent 6 }}
- name: NATS_URL
  value: nats://flagcast:$(NATS_PASSWORD)@{{ include "flagcast.nats.servers" (list . 4222) | replace " " ",nats://" }}
# So that a server which starts late does not leave the stream with fewer.
- name: FLAGCAST_STREAM_REPLICAS
  value: {{ min 3 (int .Values.nats.replicaCount) | quote }}
{{- else if .Values.externalNats.existingSecret }}
- name: NATS_URL
  valueFrom:
    secretKeyRef:
      name: {{ .Values.externalNats.existingSecret | quote }}
      key: {{ .Values.externalNats.existingSecretKey | quote }}
{{- else }}
- name: NATS_URL
  value: {{ .Values.externalNats.url | quote }}
{{- end }}
- name: LISTEN_ADDR
  value: ":8088"
- name: FLAGCAST_NAMESPACE
  value: {{ .Values.streamName | quote }}
- name: FLAGCAST_DELIVERY
  value: {{ .Values.delivery }}
- name: FLAGCAST_HEARTBEAT
  value: {{ int .Values.heartbeatSeconds }}s
- name: FLAGCAST_SPREAD
  value: {{ int .Values.spreadSeconds }}s
- name: FLAGCAST_DRAIN
  value: {{ int .Values.shutdown.drainSeconds }}s
- name: MAX_STREAM_AGE
  value: {{ int .Values.maxStreamAgeSeconds }}s
{{- with int .Values.maxStreams }}
- name: FLAGCAST_MAX_STREAMS
  value: {{ quote . }}
{{- end }}
- name: RUST_LOG
  value: {{ .Values.logLevel }}
{{- with include "flagcast.flagsmith" . | fromYaml }}
{{- range $name, $value := dict "FLAGCAST_FLAGSMITH_URL" .url "FLAGCAST_FLAGSMITH_IDENTITIES" .identities "FLAGCAST_POLL" .poll }}
{{- if $value }}
- name: {{ $name }}
  value: {{ quote $value }}
{{- end }}
{{- end }}
{{- if .webhookSecret.existingSecret }}
- name: FLAGCAST_FLAGSMITH_WEBHOOK_SECRET
  valueFrom:
    secretKeyRef:
      name: {{ quote .webhookSecret.existingSecret }}
      key: {{ quote .webhookSecret.existingSecretKey }}
{{- end }}
{{- end }}
{{- range $name, $file := include "flagcast.files" . | fromYaml }}
- name: {{ $name }}
  value: /etc/flagcast/{{ $file.path }}
{{- end }}
{{- end -}}
