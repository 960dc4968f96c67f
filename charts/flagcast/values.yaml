# The Flagsmith to mirror. Set url and existingSecret. The Ingress and the HTTPRoute then also
# expose Flagsmith's SDK routes, so give them a host that is not Flagsmith's.
flagsmith:
  # Such as http://flagsmith-api:8000/api/v1/
  url: ""
  # Holds a server key for each environment, comma-separated. A change needs no restart.
  existingSecret: ""
  existingSecretKey: keys
  # Who answers /identities/. auto: the nodes, with the traits that Flagsmith has stored.
  # forward: Flagsmith. local: the nodes, without stored traits. Default: auto.
  identities: ""
  # The pause between polls, such as 500ms or 30s. Default: 1s, or 10s while not in use.
  poll: ""
  # Optional: the secret of a Flagsmith webhook that posts to /hooks/flagsmith.
  webhookSecret:
    existingSecret: ""
    existingSecretKey: webhook-secret

# The Unleash to mirror. Set url and existingSecret. The Ingress and the HTTPRoute then also expose
# Unleash's backend SDK routes, so give them a host that is not Unleash's.
unleash:
  # Such as http://unleash:4242/api/
  url: ""
  # Holds backend tokens, comma-separated.
  existingSecret: ""
  existingSecretKey: tokens
  # polling or streaming: how the nodes fetch from Unleash. Empty: the node's default.
  fetchMode: ""
  # The same variable as flagsmith.poll, so set only one.
  poll: ""

# The secret that publishers send: Flagsmith's SSE_AUTHENTICATION_TOKEN. Set existingSecret or token.
# It is optional with an upstream, above or in the config file; then set nats.auth.existingSecret.
auth:
  existingSecret: ""
  existingSecretKey: SSE_AUTHENTICATION_TOKEN
  token: ""

# FLAGCAST_ADMIN_TOKEN, which switches the tail and /console on. Set existingSecret or token.
admin:
  existingSecret: ""
  existingSecretKey: FLAGCAST_ADMIN_TOKEN
  token: ""

image:
  # Where you pushed the image.
  repository: flagcast
  # Default: the chart's appVersion.
  tag: ""
  # sha256:..., which wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Choose these two before installing, since they rename every object.
nameOverride: ""
fullnameOverride: ""
# For every object and pod that the chart makes, but not for selectors.
commonLabels: {}

# For every pod. None calls the Kubernetes API. Default: the namespace's default account.
serviceAccount:
  create: false
  # With create, the default is the release's full name.
  name: ""
  annotations: {}

replicaCount: 2

# per-client: a JetStream consumer for each client. shared: one for each node.
delivery: per-client
# FLAGCAST_NAMESPACE: names the stream and leads its subjects.
streamName: flagcast
# The next two apply when a node creates a JetStream stream.
# 0: up to three on the chart's NATS, and what fits on your own.
streamReplicas: 0
# Such as 64MiB. NATS reserves it for each of up to four streams. Default: no limit.
streamMaxBytes: ""
# one: a node keeps to one connection to NATS. Default: several.
natsConnections: ""
# Origins whose pages may send cookies, such as https://app.example.com.
corsOrigins: []
heartbeatSeconds: 15
# Spreads each change's delivery, to spare the flag API.
spreadSeconds: 0
# 0: streams never end of old age.
maxStreamAgeSeconds: 3600
# For each node. 0: as many as its open-file limit allows.
maxStreams: 0
# For the traits of Flagsmith's identities that each node remembers, such as 256MiB, 1GB or bare
# bytes. At least 64KiB. Raise resources.requests.memory by as much as you add. Default: 64MiB.
identityMemory: ""
logLevel: info

# The grace period is computed from these.
shutdown:
  # For load balancers to stop sending new clients.
  pauseSeconds: 5
  # Open streams are ended over this.
  drainSeconds: 20

# The config file, as TOML text. A change rolls the pods.
config: ""

# Further variables, as NAME: value.
extraEnv: {}
# Further variables, such as those that the config file names with env:NAME.
#   MOBILE_KEY: {secretName: flag-keys, secretKey: mobile}
extraEnvFromSecret: {}
# For the nodes, as in a pod. Mount them outside /etc/flagcast.
extraVolumes: []
extraVolumeMounts: []
# Further manifests, as objects or as text. Each is rendered as a template.
extraObjects: []

# The nodes serve TLS themselves. Not needed where an ingress ends TLS.
tls:
  # Holds tls.crt and tls.key.
  existingSecret: ""
  # For `helm test` and the ServiceMonitor: a name on the certificate. Default: the Service's.
  serverName: ""
  # For the same two: the secret's key that holds the authority. Empty: a public authority.
  caKey: ca.crt

service:
  # This port also serves queue-change and /metrics, so keep any other type on a private network.
  type: ClusterIP
  loadBalancerSourceRanges: []
  port: 8088
  annotations: {}

resources:
  requests:
    cpu: 100m
    # With a Flagsmith mirror, identityMemory can take half of this.
    memory: 128Mi

podAnnotations: {}
podLabels: {}
# These two also apply to NATS and to the test.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# The pod of `helm test`.
test:
  podLabels: {}
  podAnnotations: {}

nodeSelector: {}
tolerations: []
affinity: {}
# Default: spread over hosts, where there are several.
topologySpreadConstraints: []
priorityClassName: ""

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # Of the CPU request. 0: ignore CPU.
  cpuPercent: 70
  # Needs flagcast_streams_open in the custom metrics API. 0: ignore streams.
  streamsPerNode: 0

# Exposes the client routes only.
ingress:
  enabled: false
  className: ""
  # Add the flag API's host for SDKs that have one base URL. Its other paths stay as they are.
  hosts: []
  # How the controller reads a path: regex (ingress-nginx) or wildcard (AWS ALB).
  pathSyntax: regex
  # For another controller. These replace the chart's paths.
  #   - {path: /sse/environments/Xk3fA9/stream, pathType: Exact}
  paths: []
  # Laid over the chart's own, which are for ingress-nginx.
  annotations: {}
  # As in an Ingress: [{secretName: realtime-tls, hosts: [realtime.example.com]}]
  tls: []

# Exposes the client routes only. The gateway must support regular expressions in paths.
httpRoute:
  enabled: false
  parentRefs: []
  hostnames: []
  annotations: {}

# Limits who may reach the nodes, but not what they may reach.
networkPolicy:
  enabled: false
  # NetworkPolicy peers: Flagsmith, your ingress and Prometheus. Default: this namespace.
  from: []

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
  relabelings: []
  metricRelabelings: []

prometheusRule:
  enabled: false
  labels: {}
  # Added to every alert, for routing.
  alertLabels: {}
  # Where your team reads docs/runbook.md. Each alert links to its entry there.
  runbookUrl: ""
  # The nodes' job label in Prometheus. Default: the Service's name.
  job: ""
  # Names of alerts to leave out.
  without: []

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

# The chart's own JetStream cluster.
nats:
  enabled: true
  # 1, 3 or 5. Choose before installing: the stream keeps the replicas that it was created with.
  replicaCount: 3
  image:
    repository: nats
    # It must have a shell.
    tag: 2.15.1-alpine
    digest: ""
    pullPolicy: IfNotPresent
  # The nodes' password, without any , % or '. Default: it follows from the token.
  # Required if there is no token.
  auth:
    existingSecret: ""
    existingSecretKey: NATS_PASSWORD
  # Adds the user admin, who may edit the streams. The nodes never get this password.
  admin:
    existingSecret: ""
    existingSecretKey: NATS_ADMIN_PASSWORD
  # always, or a duration such as 2m: how much a power loss may take from a server.
  syncInterval: always
  storage:
    size: 1Gi
    # Default: the cluster's default class.
    className: ""
  # In per-client delivery, add about 60 KiB for each client.
  resources:
    requests:
      cpu: 100m
      memory: 256Mi
  # Admits only the nodes and the other servers.
  networkPolicy:
    enabled: true
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  priorityClassName: ""

# Your own NATS, with nats.enabled=false. Set url or existingSecret.
externalNats:
  # Servers, comma-separated, without credentials.
  url: ""
  # Holds the whole URL, with any credentials.
  existingSecret: ""
  existingSecretKey: NATS_URL
  # The JetStream domain, such as a hub's when the URL names a leaf server.
  jsDomain: ""
  # For servers with handshake_first.
  tlsFirst: false
  # A NATS credentials file.
  creds:
    existingSecret: ""
    existingSecretKey: user.creds
  # The authority that signed the servers' certificates.
  ca:
    existingSecret: ""
    existingSecretKey: ca.crt
  # Holds tls.crt and tls.key.
  clientCertificate:
    existingSecret: ""
