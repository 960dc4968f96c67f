{{- if (.Values.serviceAccount).create -}}
{{- $metadata := include "flagcast.metadata" (list . "node" "") | fromYaml -}}
{{- $_ := set $metadata "name" (include "flagcast.serviceAccount" .) -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- toYaml $metadata | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
{{- end }}
