# NATS, two nodes and a proxy. Clients use port 8080; publishers use 8088, from this host only.
#
#   export SSE_AUTHENTICATION_TOKEN=$(openssl rand -hex 32) NATS_PASSWORD=$(openssl rand -hex 32)
#   docker compose --file docker/compose.yaml up --build
#
# To mirror Flagsmith, export FLAGCAST_FLAGSMITH_URL and FLAGCAST_FLAGSMITH_KEYS. To mirror Unleash,
# export FLAGCAST_UNLEASH_URL and FLAGCAST_UNLEASH_TOKENS. With either, the token is optional.
name: flagcast

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *confined
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    # A node needs a token or a flag API to mirror. An empty variable counts as unset.
    SSE_AUTHENTICATION_TOKEN: ${SSE_AUTHENTICATION_TOKEN:-}
    FLAGCAST_FLAGSMITH_URL: ${FLAGCAST_FLAGSMITH_URL:-}
    FLAGCAST_FLAGSMITH_KEYS: ${FLAGCAST_FLAGSMITH_KEYS:-}
    FLAGCAST_FLAGSMITH_IDENTITIES: ${FLAGCAST_FLAGSMITH_IDENTITIES:-}
    FLAGCAST_IDENTITY_MEMORY: ${FLAGCAST_IDENTITY_MEMORY:-}
    FLAGCAST_FLAGSMITH_WEBHOOK_SECRET: ${FLAGCAST_FLAGSMITH_WEBHOOK_SECRET:-}
    FLAGCAST_UNLEASH_URL: ${FLAGCAST_UNLEASH_URL:-}
    FLAGCAST_UNLEASH_TOKENS: ${FLAGCAST_UNLEASH_TOKENS:-}
    FLAGCAST_UNLEASH_FETCH_MODE: ${FLAGCAST_UNLEASH_FETCH_MODE:-}
    FLAGCAST_POLL: ${FLAGCAST_POLL:-}
    # Optional: switches on http://localhost:8088/console.
    FLAGCAST_ADMIN_TOKEN: ${FLAGCAST_ADMIN_TOKEN:-}
    NATS_URL: nats://flagcast:${NATS_PASSWORD:?set it to letters and digits}@nats:4222
    LISTEN_ADDR: ":8088"
  # The drain, and time to delete consumers.
  stop_grace_period: 30s
  depends_on: [nats]

services:
  nats:
    <<: *confined
    image: nats:2.15.1-alpine
    command: [nats-server, --config, /etc/nats/single.conf]
    environment:
      NATS_PASSWORD: "'${NATS_PASSWORD:?set it to letters and digits}'"
    volumes:
      - ../nats:/etc/nats:ro
      - nats-data:/data

  node1: *node
  node2: *node

  proxy:
    <<: *confined
    image: haproxy:3.2-alpine
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    ports:
      - "8080:8080"
      - "127.0.0.1:8088:8088"
    depends_on: [node1, node2]

volumes:
  nats-data:
