"""A stand-in for the servers that a node calls: a flag API, and a webhook's receiver."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SERVER_KEY, CLIENT_KEY = "ser.first", "mirrored"


class Peer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status, self.banner, self.deliveries = 200, "old", []
        self.server_key = SERVER_KEY
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def evaluator(self):
        return f"""
            [environments.production]
            keys = ["client-key"]
            evaluator = {{ kind = "ofrep", url = "{self.url}" }}
        """

    def variables(self):
        """For a node that mirrors it as Flagsmith."""
        return {
            "FLAGCAST_FLAGSMITH_URL": f"{self.url}/api/v1/",
            "FLAGCAST_FLAGSMITH_KEYS": self.server_key,
        }

    def document(self):
        organisation = {
            "id": 1,
            "stop_serving_flags": False,
            "persist_trait_data": True,
        }
        banner = {
            "feature": {"id": 1, "name": "banner", "type": "STANDARD"},
            "enabled": True,
            "django_id": 1,
            "feature_segment": None,
            "featurestate_uuid": "15eea2c6-53dc-47ed-844b-22091761aa0a",
            "feature_state_value": self.banner,
            "multivariate_feature_state_values": [],
        }
        return {
            "id": 1,
            "api_key": CLIENT_KEY,
            "name": "Production",
            "updated_at": "2024-12-26T16:18:08.760000+00:00",
            "project": {
                "id": 1,
                "name": "demo",
                "organisation": organisation,
                "hide_disabled_flags": False,
                "segments": [],
            },
            "feature_states": [banner],
            "identity_overrides": [],
        }

    def webhook(self):
        return f"""
            [[webhooks]]
            name = "audit"
            url = "{self.url}/hook"
        """


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        known = self.headers["X-Environment-Key"] == self.server.server_key
        refusal = {"detail": "Invalid or missing Environment Key"}
        body = json.dumps(self.server.document() if known else refusal).encode()
        self.send_response(self.server.status if known else 403)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/hook":
            self.server.deliveries.append(body)
        answer = {"flags": [{"key": "banner", "value": self.server.banner}]}
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())
