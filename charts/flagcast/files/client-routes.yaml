# All that the Ingress and the HTTPRoute expose. {name} stands for one segment.
# List whole paths, never prefixes: queue-change shares its prefix with a stream.
- /sse/environments/{key}/stream
- /sse/environments/{key}/latest
- /ofrep/v1/environments/{key}/events
- /api/v1/flags/events
- /v1/stream/{name}
- /stream/flags
