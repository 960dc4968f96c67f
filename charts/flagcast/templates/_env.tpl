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
{{- range $name, $value := include "flagcast.optionalEnv" . | fromYaml }}
{{- if $value }}
- name: {{ $name }}
  value: {{ ternary $value (toJson $value) (kindIs "string" $value) | quote }}
{{- end }}
{{- end }}
{{- with include "flagcast.flagsmith" . | fromYaml }}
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

{{/* Variables that are set only if they have a value, which leaves the others to extraEnv. */}}
{{- define "flagcast.optionalEnv" -}}
{{- $flagsmith := include "flagcast.flagsmith" . | fromYaml -}}
{{- $unleash := include "flagcast.unleash" . | fromYaml -}}
{{- $replicas := .Values.streamReplicas -}}
{{- /* So that a server which starts late does not leave the streams with fewer. */ -}}
{{- if and .Values.nats.enabled (not $replicas) (not (include "flagcast.isExtra" (list . "FLAGCAST_STREAM_REPLICAS"))) -}}
{{- $replicas = min 3 (int .Values.nats.replicaCount) -}}
{{- end -}}
{{- dict
  "FLAGCAST_FLAGSMITH_URL" $flagsmith.url
  "FLAGCAST_FLAGSMITH_IDENTITIES" $flagsmith.identities
  "FLAGCAST_IDENTITY_MEMORY" .Values.identityMemory
  "FLAGCAST_UNLEASH_URL" $unleash.url
  "FLAGCAST_UNLEASH_FETCH_MODE" $unleash.fetchMode
  "FLAGCAST_POLL" ($flagsmith.poll | default $unleash.poll)
  "FLAGCAST_CORS_ORIGINS" (.Values.corsOrigins | default list | join ",")
  "FLAGCAST_STREAM_REPLICAS" $replicas
  "FLAGCAST_STREAM_MAX_BYTES" .Values.streamMaxBytes
  "FLAGCAST_NATS_CONNECTIONS" .Values.natsConnections
  "NATS_JS_DOMAIN" .Values.externalNats.jsDomain
  "NATS_TLS_FIRST" .Values.externalNats.tlsFirst
  | toYaml
-}}
{{- end -}}
