# What the Ingress and the HTTPRoute also expose with an Unleash upstream. These are Unleash's own
# paths, so without one they stay with Unleash. Each is matched with and without a trailing slash.
- {path: /api/client/features, methods: [GET]}
- {path: /api/client/streaming, methods: [GET]}
- {path: /api/client/register, methods: [POST]}
- {path: /api/client/metrics, methods: [POST]}
