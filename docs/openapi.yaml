openapi: 3.1.0
info:
  title: flagcast
  version: "1"
  description: >-
    Every route of a node; api.md explains them. A trailing slash never matters. Each route also
    answers OPTIONS, and each GET also HEAD.
  license: { name: Apache-2.0, identifier: Apache-2.0 }
servers:
  - url: http://localhost:8088

paths:
  /sse/environments/{key}/queue-change:
    parameters: [$ref: "#/components/parameters/key"]
    post:
      tags: [publishers]
      summary: Announce a change
      security: [publisherToken: []]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: "#/components/schemas/Change" } } }
      responses:
        "200": { $ref: "#/components/responses/Position" }
        default: { $ref: "#/components/responses/Error" }
  /sse/environments/{key}/reach:
    parameters: [$ref: "#/components/parameters/key"]
    get:
      tags: [publishers]
      summary: How many clients one change has reached
      security: [publisherToken: []]
      parameters: [{ name: id, in: query, required: true, schema: { type: string } }]
      responses:
        "200": { $ref: "#/components/responses/Reach" }
        default: { $ref: "#/components/responses/Error" }
  /sse/environments/{key}/stream:
    parameters: [$ref: "#/components/parameters/key"]
    get:
      tags: [clients]
      summary: Flagsmith's event stream
      security: [{}, clientKey: []]
      parameters: [$ref: "#/components/parameters/lastEventId", $ref: "#/components/parameters/heartbeat"]
      responses:
        "200": { $ref: "#/components/responses/EventStream" }
        default: { $ref: "#/components/responses/Error" }
  /sse/environments/{key}/latest:
    parameters: [$ref: "#/components/parameters/key"]
    get:
      tags: [clients]
      summary: The environment's last change
      security: [{}, clientKey: []]
      responses:
        "200": { $ref: "#/components/responses/Position" }
        "304": { description: "Nothing has changed since If-None-Match" }
        default: { $ref: "#/components/responses/Error" }
  /ofrep/v1/environments/{key}/events:
    parameters: [$ref: "#/components/parameters/key"]
    get:
      tags: [clients]
      summary: OFREP's event stream
      security: [{}, clientKey: []]
      parameters: [$ref: "#/components/parameters/lastEventId", $ref: "#/components/parameters/heartbeat"]
      responses:
        "200": { $ref: "#/components/responses/EventStream" }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/flags/events:
    get:
      tags: [clients]
      summary: Flipswitch's event stream
      security: [clientKey: []]
      parameters: [$ref: "#/components/parameters/lastEventId", $ref: "#/components/parameters/heartbeat"]
      responses:
        "200": { $ref: "#/components/responses/EventStream" }
        default: { $ref: "#/components/responses/Error" }
  /v1/stream/{name}:
    parameters: [{ name: name, in: path, required: true, schema: { type: string } }]
    get:
      tags: [clients]
      summary: FeatureSignals' event stream
      security: [clientKey: []]
      parameters: [$ref: "#/components/parameters/lastEventId", $ref: "#/components/parameters/heartbeat"]
      responses:
        "200": { $ref: "#/components/responses/EventStream" }
        default: { $ref: "#/components/responses/Error" }
  /stream/flags:
    get:
      tags: [clients]
      summary: Flag values over WebSocket
      security: [clientKey: []]
      responses:
        "101": { description: "See websocket.md" }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/flags:
    get:
      tags: [flagsmith]
      summary: The environment's flags
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        "200": { description: "Flagsmith's answer, from the copy" }
        "304": { description: "Nothing has changed since If-None-Match" }
        default: { description: "A refusal in Flagsmith's shape, or a 503 in flagcast's" }
  /api/v1/environment-document:
    get:
      tags: [flagsmith]
      summary: The environment document
      security: [flagsmithServerKey: []]
      responses:
        "200": { description: "Flagsmith's answer, from the copy" }
        "304": { description: "Nothing has changed since If-None-Match" }
        default: { description: "A refusal in Flagsmith's shape, or a 503 in flagcast's" }
  /api/v1/identities:
    get:
      tags: [flagsmith]
      summary: An identity's flags
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        "200": { description: "The identity's flags and traits. Flagcast-Traits says where the traits came from" }
        default: { description: "A refusal in Flagsmith's shape, or a 503 in flagcast's" }
    post:
      tags: [flagsmith]
      summary: An identity's flags, with its traits
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        "200": { description: "The identity's flags and traits. Flagcast-Traits says where the traits came from" }
        default: { description: "A refusal in Flagsmith's shape, or a 503 in flagcast's" }
  /api/v1/analytics/flags:
    post:
      tags: [flagsmith]
      summary: Usage counts, forwarded
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        default: { description: "Flagsmith's own answer, or a 503" }
  /api/v2/analytics/flags:
    post:
      tags: [flagsmith]
      summary: Usage counts by identity, forwarded
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        default: { description: "Flagsmith's own answer, or a 503" }
  /api/v1/traits:
    post:
      tags: [flagsmith]
      summary: One trait, forwarded
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        default: { description: "Flagsmith's own answer, or a 503" }
  /api/v1/traits/bulk:
    put:
      tags: [flagsmith]
      summary: Several traits, forwarded
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        default: { description: "Flagsmith's own answer, or a 503" }
  /api/v1/traits/increment-value:
    post:
      tags: [flagsmith]
      summary: An addition to a trait, forwarded
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        default: { description: "Flagsmith's own answer, or a 503" }
  /api/v1/bulk-identities:
    post:
      tags: [flagsmith]
      summary: Several identities' traits, forwarded
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        default: { description: "Flagsmith's own answer, or a 503" }
  /api/v1/flags/{id}/multivariate-options:
    parameters:
      - { name: id, in: path, required: true, schema: { type: integer } }
    get:
      tags: [flagsmith]
      summary: A feature's variants, forwarded
      security: [flagsmithClientKey: [], flagsmithServerKey: []]
      responses:
        default: { description: "Flagsmith's own answer, or a 503" }
  /hooks/flagsmith:
    post:
      tags: [flagsmith]
      summary: Flagsmith's webhook, which makes a mirror fetch at once
      security: [flagsmithSignature: []]
      responses:
        "200": { description: "The signature is good" }
        default: { $ref: "#/components/responses/Error" }
  /api/client/features:
    get:
      tags: [unleash]
      summary: The token's features
      security: [unleashToken: []]
      responses:
        "200": { description: "Unleash's answer, from the copy" }
        "304": { description: "Nothing has changed since If-None-Match" }
        default: { description: "A refusal in Unleash's shape, or a 503 in flagcast's" }
  /api/client/streaming:
    get:
      tags: [unleash]
      summary: A hydration, and then deltas
      security: [unleashToken: []]
      responses:
        "200": { $ref: "#/components/responses/EventStream" }
        default: { description: "A refusal in Unleash's shape, or a 503 in flagcast's" }
  /api/client/register:
    post:
      tags: [unleash]
      summary: An application's registration, forwarded
      security: [unleashToken: []]
      responses:
        default: { description: "Unleash's own answer, or a 503" }
  /api/client/metrics:
    post:
      tags: [unleash]
      summary: Usage counts, forwarded
      security: [unleashToken: []]
      responses:
        default: { description: "Unleash's own answer, or a 503" }
  /api/frontend:
    get:
      tags: [unleash]
      summary: Not served
      security: [{}]
      responses:
        "404": { description: "The frontend API is not served" }
    post:
      tags: [unleash]
      summary: Not served
      security: [{}]
      responses:
        "404": { description: "The frontend API is not served" }
  /api/frontend/client/{action}:
    parameters: [{ name: action, in: path, required: true, schema: { type: string } }]
    post:
      tags: [unleash]
      summary: Not served
      security: [{}]
      responses:
        "404": { description: "The frontend API is not served" }
  /admin/environments:
    get:
      tags: [operators]
      summary: List the environments
      security: [adminToken: []]
      responses:
        "200": { $ref: "#/components/responses/Environments" }
        default: { $ref: "#/components/responses/Error" }
  /admin/environments/{key}/changes:
    parameters: [$ref: "#/components/parameters/key"]
    get:
      tags: [operators]
      summary: The last 20 changes, newest first, with their reach
      security: [adminToken: []]
      responses:
        "200": { $ref: "#/components/responses/Changes" }
        default: { $ref: "#/components/responses/Error" }
    post:
      tags: [operators]
      summary: Announce an environment-wide change
      security: [adminToken: []]
      responses:
        "200": { $ref: "#/components/responses/Position" }
        default: { $ref: "#/components/responses/Error" }
  /admin/changes:
    post:
      tags: [operators]
      summary: Announce an environment-wide change to every environment
      security: [adminToken: []]
      responses:
        "200": { $ref: "#/components/responses/Announced" }
        default: { $ref: "#/components/responses/Error" }
  /stream/tail:
    get:
      tags: [operators]
      summary: Evaluations as they happen, over WebSocket
      security: [adminToken: []]
      responses:
        "101": { description: "See console.md" }
        default: { $ref: "#/components/responses/Error" }
  /stream/tail/events:
    post:
      tags: [publishers]
      summary: Show evaluations in the tail
      security: [publisherToken: []]
      requestBody:
        required: true
        content: { application/json: { schema: { type: array, maxItems: 1000, items: { type: object, required: [flag] } } } }
      responses:
        "200": { description: "How many viewers there are" }
        default: { $ref: "#/components/responses/Error" }
  /console:
    get:
      tags: [operators]
      summary: The console's page, which holds no data
      security: [{}]
      responses:
        "200": { description: "HTML" }
        default: { $ref: "#/components/responses/Error" }
  /metrics:
    get:
      tags: [operators]
      summary: Metrics
      security: [{}]
      responses:
        "200": { description: "Prometheus's text format" }
  /livez:
    get:
      tags: [probes]
      summary: Whether the process serves
      security: [{}]
      responses:
        "200": { description: "It does" }
  /health/liveness:
    get:
      tags: [probes]
      summary: The same as /livez
      security: [{}]
      responses:
        "200": { description: "It does" }
  /health/readiness:
    get:
      tags: [probes]
      summary: Whether the node should get traffic
      security: [{}]
      responses:
        "200": { description: "It should" }
        "503": { $ref: "#/components/responses/Error" }
  /health/mirrors:
    get:
      tags: [probes]
      summary: Each mirror's age and fault
      security: [{}]
      responses:
        "200": { description: "A list, under mirrors" }
  /readyz:
    get:
      tags: [probes]
      summary: Whether a change could be stored
      security: [{}]
      responses:
        "200": { description: "It could" }
        "503": { $ref: "#/components/responses/Error" }
  /health:
    get:
      tags: [probes]
      summary: The same as /readyz
      security: [{}]
      responses:
        "200": { description: "It could" }
        "503": { $ref: "#/components/responses/Error" }

components:
  securitySchemes:
    publisherToken:
      type: http
      scheme: bearer
      description: SSE_AUTHENTICATION_TOKEN. The scheme may also be Token
    adminToken:
      type: http
      scheme: bearer
      description: FLAGCAST_ADMIN_TOKEN. Without that setting, its routes answer 404
    clientKey:
      type: apiKey
      in: header
      name: X-API-Key
      description: From the config file. It may also come as a bearer, in ?api_key= or in ?token=
    flagsmithClientKey: { type: apiKey, in: header, name: X-Environment-Key }
    flagsmithServerKey: { type: apiKey, in: header, name: X-Environment-Key }
    flagsmithSignature: { type: apiKey, in: header, name: X-Flagsmith-Signature }
    unleashToken:
      type: apiKey
      in: header
      name: Authorization
      description: A token that Unleash is mirrored with, with or without Bearer

  parameters:
    key:
      name: key
      in: path
      required: true
      description: The environment key, of up to 200 bytes
      schema: { type: string }
    lastEventId: { name: Last-Event-ID, in: header, schema: { type: string } }
    heartbeat: { name: heartbeat, in: query, schema: { enum: [event] } }

  responses:
    EventStream:
      description: Server-sent events
      content: { text/event-stream: { schema: { type: string } } }
    Position:
      description: The environment's last change, and its greatest time
      content:
        application/json:
          schema:
            properties: { id: { type: string }, updated_at: { type: number } }
    Reach:
      description: The reach in the whole install
      content: { application/json: { schema: { $ref: "#/components/schemas/Reach" } } }
    Changes:
      description: The changes
      content:
        application/json:
          schema:
            properties:
              changes:
                type: array
                items:
                  properties:
                    id: { type: string }
                    updated_at: { type: string, format: date-time }
                    accepted_at: { type: string, format: date-time }
                    flag: { type: [string, "null"] }
                    action: { type: string }
                    repeat: { type: boolean, description: "A mirror announced it again, without an edit" }
                    reach: { $ref: "#/components/schemas/Reach" }
    Environments:
      description: The environments, in the order of their keys
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Nodes"
            properties:
              environments:
                type: array
                items:
                  properties:
                    key: { type: string }
                    id: { type: string, description: What the console's overview calls it }
                    label: { type: string }
                    clients: { type: integer }
                    mirror: { type: [object, "null"], description: As in /health/mirrors }
    Announced:
      description: How many environments got the change
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Nodes"
            properties: { announced: { type: integer } }
    Error:
      description: A refusal. A 503 has Retry-After
      content:
        application/json:
          schema:
            required: [error, detail]
            properties:
              error: { type: string, description: A code that never changes }
              detail: { type: string, description: What to change }

  schemas:
    Change:
      required: [updated_at]
      properties:
        updated_at: { type: [string, number], description: ISO 8601 or Unix time }
        flag_key: { type: string }
        flag_id: { type: [string, number] }
        action: { type: string, default: upsert }
        reason: { type: string, default: segment-modified }
        org_id: { type: [string, number] }
        urgent: { type: boolean, default: false }
    Nodes:
      properties:
        nodes_answered: { type: array, items: { type: string } }
        nodes_silent: { type: array, items: { type: string } }
    Reach:
      $ref: "#/components/schemas/Nodes"
      properties:
        done: { type: boolean }
        owed: { type: integer }
        written: { type: integer }
        ended: { type: integer }
        waiting: { type: integer }
        waiting_for_flag_api: { type: integer }
        seconds_to_last: { type: [number, "null"] }
