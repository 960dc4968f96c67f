{{/* Mistakes that the schema can't see, or can't explain. */}}
{{- define "flagcast.checks" -}}
{{- $auth := .Values.auth -}}
{{- $flagsmith := include "flagcast.flagsmith" . | fromYaml -}}
{{- with $flagsmith -}}
{{- if and .url (not .existingSecret) -}}
{{- fail "set flagsmith.existingSecret to a secret that holds Flagsmith's server keys, comma-separated" -}}
{{- else if and (not .url) (or .existingSecret .identities .poll .webhookSecret.existingSecret) -}}
{{- fail "set flagsmith.url to Flagsmith's API, or take out the other flagsmith values" -}}
{{- end -}}
{{- end -}}
{{- $unleash := include "flagcast.unleash" . | fromYaml -}}
{{- with $unleash -}}
{{- if and .url (not .existingSecret) -}}
{{- fail "set unleash.existingSecret to a secret that holds Unleash's backend tokens, comma-separated" -}}
{{- else if and (not .url) (or .existingSecret .fetchMode .poll) -}}
{{- fail "set unleash.url to Unleash's API, or take out the other unleash values" -}}
{{- else if and .poll $flagsmith.poll (ne (toString .poll) (toString $flagsmith.poll)) -}}
{{- fail "flagsmith.poll and unleash.poll set the same variable, FLAGCAST_POLL; set only one of them" -}}
{{- end -}}
{{- end -}}

{{- range $name, $api := dict "flagsmith" $flagsmith "unleash" $unleash -}}
{{- if and $api.url (not (regexMatch `^https?://[^/\s]\S*$` $api.url)) -}}
{{- fail (printf "%s.url must start with https:// or http://, and hold no space" $name) -}}
{{- end -}}
{{- end -}}
{{- range $name, $image := dict "image" .Values.image "nats.image" .Values.nats.image -}}
{{- if and (not $image.digest) (regexMatch `:[^/]*$` $image.repository) -}}
{{- fail (printf "%s.repository has a tag or a digest; move that to %s.tag or %s.digest" $name $name $name) -}}
{{- end -}}
{{- end -}}

{{- if and $auth.existingSecret $auth.token -}}
{{- fail "set either auth.existingSecret or auth.token, not both" -}}
{{- else if not (include "flagcast.token" .) -}}
{{- if not (include "flagcast.upstreams" .) -}}
{{- fail "set flagsmith.url or unleash.url to mirror a flag API, or set either auth.existingSecret or auth.token, to the secret that publishers will send" -}}
{{- else if and .Values.nats.enabled (not .Values.nats.auth.existingSecret) -}}
{{- fail "the NATS password follows from the publisher token, and there is none; set nats.auth.existingSecret to a secret that holds a password" -}}
{{- end -}}
{{- end -}}
{{- if and .Values.admin.existingSecret .Values.admin.token -}}
{{- fail "set admin.existingSecret or admin.token, not both" -}}
{{- end -}}

{{- with .Values.externalNats -}}
{{- if $.Values.nats.enabled -}}
{{- if or .url .existingSecret .creds.existingSecret .ca.existingSecret .clientCertificate.existingSecret .jsDomain .tlsFirst -}}
{{- fail "externalNats is set, so set nats.enabled=false too" -}}
{{- end -}}
{{- else if eq (empty .url) (empty .existingSecret) -}}
{{- fail "with nats.enabled=false, set either externalNats.url or externalNats.existingSecret" -}}
{{- else if contains "@" .url -}}
{{- fail "externalNats.url carries credentials; put it in a secret, and set externalNats.existingSecret" -}}
{{- end -}}
{{- end -}}

{{- if and .Values.nats.enabled (gt (int .Values.streamReplicas) (int .Values.nats.replicaCount)) -}}
{{- fail "lower streamReplicas to at most nats.replicaCount" -}}
{{- end -}}

{{- with .Values.identityMemory -}}
{{- if lt (include "flagcast.bytes" . | int64) 65536 -}}
{{- fail "set identityMemory to a size of 64KiB or more, such as 64MiB or 1GB" -}}
{{- end -}}
{{- end -}}

{{- if and .Values.service.loadBalancerSourceRanges (ne (toString .Values.service.type) "LoadBalancer") -}}
{{- fail "service.loadBalancerSourceRanges needs service.type=LoadBalancer" -}}
{{- end -}}
{{- range .Values.extraVolumes -}}
{{- if eq .name "files" -}}
{{- fail "the chart has a volume named files; give the one in extraVolumes another name" -}}
{{- end -}}
{{- end -}}
{{- range .Values.extraVolumeMounts -}}
{{- if hasPrefix "/etc/flagcast/" (printf "%s/" .mountPath) -}}
{{- fail "the chart mounts its own files at /etc/flagcast; choose another mountPath in extraVolumeMounts" -}}
{{- end -}}
{{- end -}}

{{- if and .Values.ingress.enabled (not .Values.ingress.hosts) -}}
{{- fail "set ingress.hosts to the names that clients will use" -}}
{{- end -}}
{{- if and .Values.httpRoute.enabled (not .Values.httpRoute.parentRefs) -}}
{{- fail "set httpRoute.parentRefs to the Gateway that clients will use" -}}
{{- end -}}

{{- range $kind, $url := dict "flagsmith" $flagsmith.url "unleash" $unleash.url -}}
{{- with $url -}}
{{- $host := regexReplaceAll ":(80|443)$" (urlParse .).host "" | lower -}}
{{- $inIngress := and $.Values.ingress.enabled (has $host $.Values.ingress.hosts) -}}
{{- $inRoute := and $.Values.httpRoute.enabled (has $host $.Values.httpRoute.hostnames) -}}
{{- if or $inIngress $inRoute -}}
{{- fail (printf "flagcast would take over the flag API's routes on %s, and poll itself; give it another host, or set %s.url to the flag API's Service" $host $kind) -}}
{{- end -}}
{{- end -}}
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
