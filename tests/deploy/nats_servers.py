"""Boots the configs in nats/, and talks to a server as a bare client."""

import json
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

    def start(self, spawn, config="single.conf", **env):
        command = ["nats-server", "--config", self.configs / config]
        self.process = spawn(command, {"NATS_PASSWORD": f"'{PASSWORD}'", **env})
        self.monitor.becomes_healthy("/healthz?js-server-only=true")
        return self


def stream_details(monitor):
    """The one stream, as a server's monitoring port describes it."""
    [account] = monitor.json("/jsz?streams=true&config=true")["account_details"]
    [stream] = account["stream_detail"]
    return stream


def answer(address, password, command=""):
    """The server's first word on a login and a command: PONG, or an error."""
    host, port = address.split(":")
    login = {"verbose": False}
    if password:
        login |= {"user": "flagcast", "pass": password}
    with socket.create_connection((host, int(port)), timeout=30) as link:
        link.sendall(f"CONNECT {json.dumps(login)}\r\n{command}PING\r\n".encode())
        with link.makefile() as lines:
            return next(line for line in lines if line.startswith(("PONG", "-ERR")))
