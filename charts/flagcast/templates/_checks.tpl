{{/* Mistakes that the schema can't see, or can't explain. */}}
{{- define "flagcast.checks" -}}
{{- $auth := .Values.auth -}}
{{- if eq (empty $auth.existingSecret) (empty $auth.token) -}}
{{- fail "set either auth.existingSecret or auth.token, to the secret that publishers will send" -}}
{{- end -}}
{{- if and .Values.admin.existingSecret .Values.admin.token -}}
{{- fail "set admin.existingSecret or admin.token, not both" -}}
{{- end -}}

{{- with .Values.externalNats -}}
{{- if $.Values.nats.enabled -}}
{{- if or .url .existingSecret .creds.existingSecret .ca.existingSecret .clientCertificate.existingSecret -}}
{{- fail "externalNats is set, so set nats.enabled=false too" -}}
{{- end -}}
{{- else if eq (empty .url) (empty .existingSecret) -}}
{{- fail "with nats.enabled=false, set either externalNats.url or externalNats.existingSecret" -}}
{{- else if contains "@" .url -}}
{{- fail "externalNats.url carries credentials; put it in a secret, and set externalNats.existingSecret" -}}
{{- end -}}
{{- end -}}

{{- if and .Values.ingress.enabled (not .Values.ingress.hosts) -}}
{{- fail "set ingress.hosts to the names that clients will use" -}}
{{- end -}}
{{- if and .Values.httpRoute.enabled (not .Values.httpRoute.parentRefs) -}}
{{- fail "set httpRoute.parentRefs to the Gateway that clients will use" -}}
{{- end -}}

{{- with .Values.autoscaling -}}
{{- if and .enabled (not (or .cpuPercent .streamsPerNode)) -}}
{{- fail "set autoscaling.cpuPercent or autoscaling.streamsPerNode" -}}
{{- else if and .enabled (gt (int .minReplicas) (int .maxReplicas)) -}}
{{- fail "raise autoscaling.maxReplicas to at least autoscaling.minReplicas" -}}
{{- end -}}
{{- end -}}

{{- $taken := list -}}
{{- range include "flagcast.env" . | fromYamlArray -}}
{{- $taken = append $taken .name -}}
{{- end -}}
{{- range concat (keys .Values.extraEnv) (keys .Values.extraEnvFromSecret) | sortAlpha -}}
{{- if has . $taken -}}
{{- fail (printf "%s is set twice; take it out of extraEnv or extraEnvFromSecret" .) -}}
{{- end -}}
{{- $taken = append $taken . -}}
{{- end -}}
{{- end -}}
