# What the Ingress and the HTTPRoute also expose with a Flagsmith upstream. These are Flagsmith's own
# paths, so without one they stay with Flagsmith. Each is matched with and without a trailing slash.
# {id} stands for one segment.
- {path: /api/v1/flags, methods: [GET, HEAD, OPTIONS]}
- {path: /api/v1/environment-document, methods: [GET, HEAD, OPTIONS]}
- {path: /api/v1/identities, methods: [GET, HEAD, POST, OPTIONS]}
- {path: /api/v1/analytics/flags, methods: [POST, OPTIONS]}
- {path: /api/v2/analytics/flags, methods: [POST, OPTIONS]}
- {path: /api/v1/traits, methods: [POST, OPTIONS]}
- {path: /api/v1/traits/bulk, methods: [PUT, OPTIONS]}
- {path: /api/v1/traits/increment-value, methods: [POST, OPTIONS]}
- {path: /api/v1/bulk-identities, methods: [POST, OPTIONS]}
- {path: "/api/v1/flags/{id}/multivariate-options", methods: [GET, HEAD, OPTIONS]}
- {path: /hooks/flagsmith, methods: [POST, OPTIONS]}
