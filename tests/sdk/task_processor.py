"""Announces a change with the request that Flagsmith's task processor makes."""

import sys

import requests

base_url, token, updated_at = sys.argv[1:]
requests.post(
    f"{base_url}/sse/environments/client-key/queue-change",
    headers={"Authorization": f"Token {token}"},
    json={"updated_at": updated_at},
    timeout=2,
).raise_for_status()
