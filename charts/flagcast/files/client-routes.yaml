# All that the Ingress and the HTTPRoute expose. {name} stands for one segment.
# List whole paths, never prefixes: queue-change shares its prefix with a stream.
- /sse/environments/{key}/stream
