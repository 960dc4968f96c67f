"""Boots the configs in nats/, and talks to a server as a bare client."""

import json
import re
import shutil
import socket

from clients import Endpoint
from processes import ROOT, free_address, replaced

# Without the quotes that the configs ask for, NATS would read this as a number.
PASSWORD = "12345"


class Server:
    def __init__(self, folder):
        self.address, self.route = free_address(), free_address()
        self.monitor = Endpoint(free_address())
        self.url = f"nats://flagcast:{PASSWORD}@{self.address}"
        self.configs = shutil.copytree(ROOT / "nats", folder)
        local = {
            "0.0.0.0:4222": self.address,
            "0.0.0.0:6222": self.route,
            "127.0.0.1:8222": self.monitor.address,
            '"/data"': f'"{folder}/data"',
        }
        for config in self.configs.glob("*.conf"):
            config.write_text(replaced(config.read_text(), local))

    def with_publisher(self):
        """Adds the user that docs/deploying.md gives a publisher to the inbox."""
        manual = (ROOT / "docs/deploying.md").read_text()
        user = re.search(
            r"^{\n  user: publisher.*?^}", manual, re.DOTALL | re.MULTILINE
        )[0]
        user = user.replace("$NATS_PUBLISHER_PASSWORD", f'"{PASSWORD}"')
        config = self.configs / "single.conf"
        config.write_text(config.read_text().replace("users: [", f"users: [\n{user}"))
        return self

    def start(self, spawn, config="single.conf", **env):
        command = ["nats-server", "--config", self.configs / config]
        self.process = spawn(command, {"NATS_PASSWORD": f"'{PASSWORD}'", **env})
        self.monitor.becomes_healthy("/healthz?js-server-only=true")
        return self


def streams(monitor):
    """By name, as a server's monitoring port describes them."""
    [account] = monitor.json("/jsz?consumers=true&config=true")["account_details"]
    return {stream["name"]: stream for stream in account.get("stream_detail", [])}


def consumers(monitor, stream="flagcast"):
    return streams(monitor).get(stream, {}).get("consumer_detail", [])


def answer(address, password, command="", user="flagcast", awaited="PONG"):
    """The server's first word on a login and a command: the awaited one, or an error."""
    host, port = address.split(":")
    login = {"verbose": False}
    if password:
        login |= {"user": user, "pass": password}
    with socket.create_connection((host, int(port)), timeout=30) as link:
        link.sendall(f"CONNECT {json.dumps(login)}\r\n{command}PING\r\n".encode())
        with link.makefile() as lines:
            return next(line for line in lines if line.startswith((awaited, "-ERR")))


def send_to_inbox(address, time):
    """Returns JetStream's confirmation."""
    body, reply = json.dumps({"updated_at": time}), "_INBOX_publisher.1"
    command = f"SUB {reply} 1\r\nPUB flagcast.inbox.production {reply} {len(body)}\r\n{body}\r\n"
    return json.loads(answer(address, PASSWORD, command, "publisher", awaited="{"))
