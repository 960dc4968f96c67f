{{/* The next three give a secretKeyRef. This one is empty if there is no publisher token. */}}
{{- define "flagcast.token" -}}
{{- with .Values.auth -}}
{{- if .existingSecret -}}
name: {{ .existingSecret | quote }}
key: {{ .existingSecretKey | quote }}
{{- else if .token -}}
name: {{ include "flagcast.secretName" $ }}
key: SSE_AUTHENTICATION_TOKEN
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Empty while the tail and the console are off. */}}
{{- define "flagcast.adminToken" -}}
{{- with .Values.admin -}}
{{- if .existingSecret -}}
name: {{ .existingSecret | quote }}
key: {{ .existingSecretKey | quote }}
{{- else if .token -}}
name: {{ include "flagcast.secretName" $ }}
key: FLAGCAST_ADMIN_TOKEN
{{- end -}}
{{- end -}}
{{- end -}}

{{/* A random password would change with every rendering, so it follows from the token. */}}
{{- define "flagcast.nats.password" -}}
{{- if .Values.nats.auth.existingSecret -}}
name: {{ .Values.nats.auth.existingSecret | quote }}
key: {{ .Values.nats.auth.existingSecretKey | quote }}
{{- else if .Values.auth.existingSecret -}}
{{ include "flagcast.token" . }}
{{- else -}}
name: {{ include "flagcast.secretName" . }}
key: NATS_PASSWORD
{{- end -}}
{{- end -}}

{{- define "flagcast.nats.derivedPassword" -}}
{{- if and .Values.auth.token .Values.nats.enabled (not .Values.nats.auth.existingSecret) -}}
{{ printf "nats:%s" .Values.auth.token | sha256sum }}
{{- end -}}
{{- end -}}

{{/* What the chart's own Secret holds. The config file is there because it may carry keys. */}}
{{- define "flagcast.secretData" -}}
{{- $values := dict
  "SSE_AUTHENTICATION_TOKEN" .Values.auth.token
  "FLAGCAST_ADMIN_TOKEN" .Values.admin.token
  "NATS_PASSWORD" (include "flagcast.nats.derivedPassword" .)
  "flagcast.toml" .Values.config
-}}
{{- range $key, $value := $values }}
{{- if $value }}
{{ $key }}: {{ b64enc $value | quote }}
{{- end }}
{{- end }}
{{- end -}}

{{/* The files that a node reads: for each variable, a secret and its key. */}}
{{- define "flagcast.files" -}}
{{- if .Values.config }}
FLAGCAST_CONFIG: {secret: {{ include "flagcast.secretName" . }}, key: flagcast.toml, path: flagcast.toml}
{{- end }}
{{- with include "flagcast.flagsmith" . | fromYaml }}
{{- if .existingSecret }}
FLAGCAST_FLAGSMITH_KEYS_FILE: {secret: {{ quote .existingSecret }}, key: {{ quote .existingSecretKey }}, path: flagsmith-keys}
{{- end }}
{{- end }}
{{- with include "flagcast.unleash" . | fromYaml }}
{{- if .existingSecret }}
FLAGCAST_UNLEASH_TOKENS_FILE: {secret: {{ quote .existingSecret }}, key: {{ quote .existingSecretKey }}, path: unleash-tokens}
{{- end }}
{{- end }}
{{- with .Values.tls.existingSecret }}
FLAGCAST_TLS_CERT: {secret: {{ quote . }}, key: tls.crt, path: tls.crt}
FLAGCAST_TLS_KEY: {secret: {{ quote . }}, key: tls.key, path: tls.key}
{{- end }}
{{- with .Values.externalNats }}
{{- if .creds.existingSecret }}
NATS_CREDS: {secret: {{ quote .creds.existingSecret }}, key: {{ quote .creds.existingSecretKey }}, path: nats.creds}
{{- end }}
{{- if .ca.existingSecret }}
NATS_CA: {secret: {{ quote .ca.existingSecret }}, key: {{ quote .ca.existingSecretKey }}, path: nats-ca.crt}
{{- end }}
{{- with .clientCertificate.existingSecret }}
NATS_CERT: {secret: {{ quote . }}, key: tls.crt, path: nats.crt}
NATS_KEY: {secret: {{ quote . }}, key: tls.key, path: nats.key}
{{- end }}
{{- end }}
{{- end -}}
