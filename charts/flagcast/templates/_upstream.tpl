{{/* The flagsmith values, as YAML. `helm upgrade --reuse-values` from a chart without them gives no defaults. */}}
{{- define "flagcast.flagsmith" -}}
{{- $defaults := dict "existingSecretKey" "keys" "webhookSecret" (dict "existingSecretKey" "webhook-secret") -}}
{{- mergeOverwrite $defaults (.Values.flagsmith | default dict) | toYaml -}}
{{- end -}}

{{/* Not empty if the nodes mirror a flag API. */}}
{{- define "flagcast.hasUpstream" -}}
{{- $flagsmith := include "flagcast.flagsmith" . | fromYaml -}}
{{- $variables := concat (keys .Values.extraEnv) (keys .Values.extraEnvFromSecret) -}}
{{- if or $flagsmith.url (has "FLAGCAST_FLAGSMITH_URL" $variables) (include "flagcast.configHasUpstream" .) -}}
true
{{- end -}}
{{- end -}}

{{/*
Helm before 3.17 can't parse TOML, so this looks for the table's header, its dotted keys or its
inline form. It first blanks out strings, comments and an environment that is named upstream.
*/}}
{{- define "flagcast.configHasUpstream" -}}
{{- $text := regexReplaceAll `["'](environments|upstream|kind|url)["']` (.Values.config | default "") "${1}" -}}
{{- $text = regexReplaceAll `(?s:""".*?"""|'''.*?''')|"(\\.|[^"\\\n])*"|'[^'\n]*'|#.*` $text "_" -}}
{{- $text = regexReplaceAll `[ \t]` $text "" | replace "environments.upstream" "environments._" -}}
{{- if regexMatch `(?m)\.upstream\]|(^|[.{,])upstream(\.|=\{([^{}]*[,\n])?)(kind|url)=` $text -}}
true
{{- end -}}
{{- end -}}
