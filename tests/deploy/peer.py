"""A stand-in for the servers that a node calls: an OFREP flag API, and a webhook's receiver."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Peer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status, self.banner, self.deliveries = 200, "old", []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def evaluator(self):
        return f"""
            [environments.production]
            keys = ["client-key"]
            evaluator = {{ kind = "ofrep", url = "{self.url}" }}
        """

    def webhook(self):
        return f"""
            [[webhooks]]
            name = "audit"
            url = "{self.url}/hook"
        """


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/hook":
            self.server.deliveries.append(body)
        answer = {"flags": [{"key": "banner", "value": self.server.banner}]}
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())
