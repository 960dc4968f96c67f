{{- define "flagcast.name" -}}
{{ .Values.nameOverride | default "flagcast" }}
{{- end -}}

{{/* Short enough that a StatefulSet of this name and "-nats" can label its pods. */}}
{{- define "flagcast.fullname" -}}
{{- $chart := include "flagcast.name" . -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name $chart) (contains $chart .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 47 | trimSuffix "-" -}}
{{- end -}}

{{- define "flagcast.nats.fullname" -}}
{{ include "flagcast.fullname" . }}-nats
{{- end -}}

{{/* Not the bare name, which is what people call a secret of their own. */}}
{{- define "flagcast.secretName" -}}
{{ include "flagcast.fullname" . }}-settings
{{- end -}}

{{/* Empty if the pods use the namespace's default account. */}}
{{- define "flagcast.serviceAccount" -}}
{{- with .Values.serviceAccount -}}
{{- if .name }}{{ .name }}{{ else if .create }}{{ include "flagcast.fullname" $ }}{{ end -}}
{{- end -}}
{{- end -}}

{{- define "flagcast.host" -}}
{{ include "flagcast.fullname" . }}.{{ .Release.Namespace }}.svc
{{- end -}}

{{- define "flagcast.scheme" -}}
{{ if .Values.tls.existingSecret }}https{{ else }}http{{ end }}
{{- end -}}

{{- define "flagcast.url" -}}
{{ include "flagcast.scheme" . }}://{{ include "flagcast.host" . }}:{{ int .Values.service.port }}
{{- end -}}

{{/* Takes (list $ port). Each NATS server's host:port, separated by spaces. */}}
{{- define "flagcast.nats.servers" -}}
{{- $root := first . -}}
{{- $name := include "flagcast.nats.fullname" $root -}}
{{- $servers := list -}}
{{- range $index := until (int $root.Values.nats.replicaCount) -}}
{{- $servers = append $servers (printf "%s-%d.%s.%s.svc:%d" $name $index $name $root.Release.Namespace (last $)) -}}
{{- end -}}
{{- join " " $servers -}}
{{- end -}}

{{/* Takes (list $ component), as do the labels. */}}
{{- define "flagcast.selector" -}}
app.kubernetes.io/name: {{ include "flagcast.name" (first .) | quote }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{- define "flagcast.labels" -}}
{{- $root := first . -}}
{{ include "flagcast.selector" . }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | replace "+" "_" | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
helm.sh/chart: {{ printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* Takes (list $ component suffix), and optionally more labels. */}}
{{- define "flagcast.metadata" -}}
{{- $root := first . -}}
{{- $labels := include "flagcast.labels" (slice . 0 2) | fromYaml -}}
name: {{ include "flagcast.fullname" $root }}{{ index . 2 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- merge $labels (slice . 3 | first | default dict) ($root.Values.commonLabels | default dict) | toYaml | nindent 2 }}
{{- end -}}
