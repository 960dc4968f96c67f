{{- define "flagcast.nats.config" -}}
server_name: $NATS_SERVER_NAME
listen: "0.0.0.0:4222"
http: "0.0.0.0:8222"

# A vanished node's consumers are reaped only after its connection is given up.
ping_interval: "5s"
ping_max: 3

jetstream {
  store_dir: "/data"
  # Consumers are memory-backed, so this may not be 0.
  max_memory_store: 256MB
  sync_interval: {{ quote .Values.nats.syncInterval }}
}

authorization {
  users: [
    {
      user: flagcast
      password: $NATS_PASSWORD
      permissions {
        {{- .Files.Get "files/nats-permissions.conf" | replace "flagcast" .Values.streamName | trim | nindent 8 }}
      }
    }
    {{- if (.Values.nats.admin).existingSecret }}
    # For an operator, who may do anything to the streams.
    {
      user: admin
      password: $NATS_ADMIN_PASSWORD
    }
    {{- end }}
  ]
}
{{- if gt (int .Values.nats.replicaCount) 1 }}

cluster {
  name: flagcast
  listen: "0.0.0.0:6222"
  authorization {
    user: route
    password: $NATS_ROUTE_PASSWORD
  }
  routes: $NATS_ROUTES
  # Nodes keep to the names in NATS_URL, which outlast addresses.
  no_advertise: true
}
{{- end }}
{{- end -}}

{{- define "flagcast.nats.files" -}}
nats.conf: |
  {{- include "flagcast.nats.config" . | nindent 2 }}
start.sh: |
  {{- .Files.Get "files/start-nats.sh" | trim | nindent 2 }}
{{- end -}}
