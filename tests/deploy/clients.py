"""What publishers, SDKs and probes send."""

import http.client
import itertools
import json
import re
import socket
import time as clock
from contextlib import closing
from datetime import UTC, datetime

import websocket
from peer import CLIENT_KEY
from processes import eventually

_times = itertools.count(1_735_229_888)


class Endpoint:
    def __init__(self, address, token=None, tls=None):
        self.address, self.token, self.tls = address, token, tls

    def send(self, method, path, body=None, headers=None):
        if self.tls:
            connection = http.client.HTTPSConnection(
                self.address, timeout=30, context=self.tls
            )
        else:
            connection = http.client.HTTPConnection(self.address, timeout=30)
        # The response then owns the socket.
        headers = {"Connection": "close", **(headers or {})}
        connection.request(method, path, body, headers)
        return connection.getresponse()

    def status(self, path, method="GET"):
        with self.send(method, path) as response:
            return response.status

    def json(self, path):
        with self.send("GET", path) as response:
            return json.load(response)

    def becomes_healthy(self, path="/readyz"):
        eventually(lambda: self.status(path) == 200, f"{self.address}{path}")

    def metric(self, name):
        with self.send("GET", "/metrics") as response:
            text = response.read().decode()
        return float(re.search(rf"^{re.escape(name)} (.+)$", text, re.MULTILINE)[1])

    def publish(self, time, key="production"):
        body = json.dumps({"updated_at": datetime.fromtimestamp(time, UTC).isoformat()})
        headers = {"Authorization": f"Token {self.token}"}
        path = f"/sse/environments/{key}/queue-change"
        with self.send("POST", path, body, headers) as response:
            return response.status

    def stream(self, key="production"):
        response = self.send("GET", f"/sse/environments/{key}/stream")
        assert response.status == 200
        return response

    def serves_banner(self, value):
        """Waits until a Flagsmith SDK would get this value."""

        def values():
            headers = {"X-Environment-Key": CLIENT_KEY}
            with self.send("GET", "/api/v1/flags/", headers=headers) as response:
                flags = json.load(response) if response.status == 200 else []
            return [flag["feature_state_value"] for flag in flags]

        eventually(lambda: values() == [value], f"the banner {value!r}")

    def websocket(self, path, first_message):
        # With a socket of ours, it heeds no proxy variable.
        link = socket.create_connection(self.address.split(":"), timeout=30)
        opened = websocket.create_connection(f"ws://{self.address}{path}", socket=link)
        opened.send(json.dumps(first_message))
        return closing(opened)

    def values(self):
        return self.websocket("/stream/flags?token=client-key", {"type": "subscribe"})

    def tail(self, token):
        return self.websocket(f"/stream/tail?token={token}", {"type": "start"})


def next_message(opened, kind):
    """Passes over pings and other messages, which keep a read from timing out."""
    deadline = clock.monotonic() + 30
    while clock.monotonic() < deadline:
        opcode, data = opened.recv_data(control_frame=True)
        if opcode == websocket.ABNF.OPCODE_TEXT and json.loads(data)["type"] == kind:
            return json.loads(data)
    raise AssertionError(f"no {kind} came")


def assert_delivers(publisher, stream):
    """Tries again while the store refuses, as it does during an election."""
    time = next(_times)
    eventually(lambda: publisher.publish(time) // 100 == 2, "a change to be stored")
    assert_brings(stream, time)


def assert_brings(stream, time):
    # Heartbeats keep a read from timing out, so the lines are counted.
    for line in itertools.islice(stream, 40):
        if line.startswith(b"data: ") and json.loads(line[6:])["updated_at"] == time:
            return
    raise AssertionError("the stream did not bring the change")
