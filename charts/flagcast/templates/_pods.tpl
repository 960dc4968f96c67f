{{/* Takes (list $ image), and gives what every container has. */}}
{{- define "flagcast.container" -}}
{{- $root := first . -}}
{{- with last . -}}
{{- if .digest -}}
image: "{{ .repository }}@{{ .digest }}"
{{- else -}}
image: "{{ .repository }}:{{ .tag | default $root.Chart.AppVersion }}"
{{- end }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
securityContext:
  {{- toYaml $root.Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end -}}

{{/* Takes (list $ values), where the values hold a nodeSelector and the like. */}}
{{- define "flagcast.pod" -}}
{{- $root := first . -}}
automountServiceAccountToken: false
# Their variables would share the prefixes FLAGCAST_ and NATS_ with real settings.
enableServiceLinks: false
securityContext:
  {{- toYaml $root.Values.podSecurityContext | nindent 2 }}
{{- with include "flagcast.serviceAccount" $root }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- /* Parent charts give these as names or as references. */}}
{{- $pullSecrets := list }}
{{- range list $root.Values.imagePullSecrets ($root.Values.global).imagePullSecrets (include "flagcast.globalImage" $root | fromYaml).imagePullSecrets }}
{{- range ternary . (list .) (kindIs "slice" .) | compact }}
{{- $pullSecrets = append $pullSecrets (ternary (dict "name" .) . (kindIs "string" .)) }}
{{- end }}
{{- end }}
{{- with uniq $pullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- range $field, $value := pick (last .) "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{/* Takes (list $ component constraints). The default is a wish, so that one host will do. */}}
{{- define "flagcast.spread" -}}
topologySpreadConstraints:
{{- with last . }}
  {{- toYaml . | nindent 2 }}
{{- else }}
  - topologyKey: kubernetes.io/hostname
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    # Pods that a rollout is about to remove don't count.
    matchLabelKeys: [pod-template-hash]
    labelSelector:
      matchLabels:
        {{- include "flagcast.selector" (slice . 0 2) | nindent 8 }}
{{- end }}
{{- end -}}

{{/* global.image, unless a parent chart uses that name for something other than a table. */}}
{{- define "flagcast.globalImage" -}}
{{- if kindIs "map" (.Values.global).image }}{{ toYaml .Values.global.image }}{{ end -}}
{{- end -}}
