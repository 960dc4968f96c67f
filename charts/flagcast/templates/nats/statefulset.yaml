{{- with .Values.nats -}}
{{- if .enabled -}}
{{- $name := include "flagcast.nats.fullname" $ -}}
{{- $selector := include "flagcast.selector" (list $ "nats") -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "flagcast.metadata" (list $ "nats" "-nats") | nindent 2 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ int .replicaCount }}
  podManagementPolicy: Parallel
  # For a restarted server to catch up before the next one goes.
  minReadySeconds: 20
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      # No version among them, so that a new flagcast doesn't restart NATS.
      labels:
        {{- merge (fromYaml $selector) .podLabels ($.Values.commonLabels | default dict) | toYaml | nindent 8 }}
      annotations:
        {{- $config := print (include "flagcast.nats.files" $) (include "flagcast.nats.derivedPassword" $) }}
        {{- merge (dict "checksum/config" (sha256sum $config)) .podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- include "flagcast.pod" (list $ .) | nindent 6 }}
      {{- include "flagcast.spread" (list $ "nats" .topologySpreadConstraints) | nindent 6 }}
      containers:
        - name: nats
          {{- include "flagcast.container" (list $ .image) | nindent 10 }}
          command: [sh, /etc/nats/start.sh]
          args: [--config, /etc/nats/nats.conf]
          env:
            - name: NATS_SERVER_NAME
              valueFrom:
                fieldRef:
                  apiVersion: v1
                  fieldPath: metadata.name
            - name: NATS_PASSWORD
              valueFrom:
                secretKeyRef:
                  {{- include "flagcast.nats.password" $ | nindent 18 }}
            {{- if (.admin).existingSecret }}
            - name: NATS_ADMIN_PASSWORD
              valueFrom:
                secretKeyRef:
                  name: {{ quote .admin.existingSecret }}
                  key: {{ .admin.existingSecretKey | default "NATS_ADMIN_PASSWORD" | quote }}
            {{- end }}
            - name: NATS_PEERS
              value: {{ include "flagcast.nats.servers" (list $ 6222) }}
          ports:
            - {name: client, containerPort: 4222}
            - {name: route, containerPort: 6222}
            - {name: monitor, containerPort: 8222}
          # No probe needs a quorum. The first server to get a new password has none, and the
          # rollout would stop there.
          startupProbe:
            httpGet: {path: "/healthz?js-server-only=true", port: monitor}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: "/healthz?js-server-only=true", port: monitor}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}
            periodSeconds: 20
            timeoutSeconds: 5
            failureThreshold: 3
          resources:
            {{- toYaml .resources | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          configMap:
            name: {{ $name }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ quote .storage.size }}
{{- end }}
{{- end }}
