"""The configs in nats/."""

import json
import re
import signal

from chart import CHART, MINIMAL, Release
from clients import assert_delivers
from nats_servers import PASSWORD, Server, answer, stream_details
from processes import ROOT, eventually


def settings(config):
    lines = [line.strip().replace('"', "") for line in config.splitlines()]
    return [line for line in lines if line and not line.startswith(("#", "http:"))]


def test_the_charts_permissions_are_a_copy():
    copy = CHART / "files/nats-permissions.conf"
    assert copy.read_text() == (ROOT / "nats/permissions.conf").read_text()


def test_the_charts_servers_have_the_settings_of_the_cluster_config():
    def with_includes(name):
        text = (ROOT / "nats" / name).read_text()
        return re.sub(r'include "(.+)"', lambda match: with_includes(match[1]), text)

    rendered = Release(MINIMAL).one("ConfigMap", "nats")["data"]["nats.conf"]
    assert sorted(settings(rendered)) == sorted(settings(with_includes("cluster.conf")))


def test_one_server_permits_all_that_a_node_does(spawn, start_node, tmp_path):
    server = Server(tmp_path / "nats").start(spawn)
    _, node = start_node(server.url)

    def consumers():
        jsz = server.monitor.json("/jsz?consumers=true")
        return jsz["account_details"][0]["stream_detail"][0]["consumer_detail"]

    def acknowledged():
        return [consumer["ack_floor"]["stream_seq"] for consumer in consumers()]

    with node.stream() as stream:
        eventually(lambda: len(consumers()) == 2, "the client's consumer")
        assert_delivers(node, stream)
        eventually(lambda: acknowledged() == [1, 1], "both acknowledgements")
    eventually(lambda: len(consumers()) == 1, "the client's consumer to be deleted")

    assert "Violation" not in server.process.output()
    assert server.monitor.json("/jsz")["config"]["sync_always"] is True


def test_one_server_permits_nothing_else(spawn, tmp_path):
    address = Server(tmp_path / "nats").start(spawn).address
    assert answer(address, PASSWORD, "PUB flagcast.change.a 0\r\n\r\n") == "PONG\n"
    for password in [None, "wrong"]:
        assert "Authorization Violation" in answer(address, password)
    for command in [
        "PUB $JS.API.STREAM.DELETE.flagcast 0\r\n\r\n",
        "PUB $JS.API.STREAM.PURGE.flagcast 0\r\n\r\n",
        "PUB $JS.API.STREAM.CREATE.other 0\r\n\r\n",
        "PUB other.change.a 0\r\n\r\n",
        "SUB > 1\r\n",
    ]:
        assert "Permissions Violation" in answer(address, PASSWORD, command)


def test_a_vanished_nodes_consumers_are_gone_within_a_minute(
    spawn, start_node, tmp_path
):
    server = Server(tmp_path / "nats").start(spawn)
    process, node = start_node(server.url)

    def consumers():
        return server.monitor.json("/jsz")["consumers"]

    with node.stream():
        eventually(lambda: consumers() == 2, "the client's consumer")
        # Its connections stay open, as when its host loses power.
        process.child.send_signal(signal.SIGSTOP)
        assert eventually(lambda: consumers() == 0, "the reaping", seconds=60)


def test_a_cluster_outlives_its_streams_leader(spawn, start_node, tmp_path):
    servers = {name: Server(tmp_path / name) for name in ["a", "b", "c"]}
    routes = [f"nats://route:other@{server.route}" for server in servers.values()]
    for name, server in servers.items():
        server.start(
            spawn,
            "cluster.conf",
            NATS_SERVER_NAME=name,
            NATS_ROUTE_PASSWORD="'other'",
            NATS_ROUTES=json.dumps(routes),
        )
    _, node = start_node(",".join(server.url for server in servers.values()))

    with node.stream() as stream:
        assert_delivers(node, stream)
        details = stream_details(servers["a"].monitor)
        assert details["config"]["num_replicas"] == 3
        servers[details["cluster"]["leader"]].process.kill()
        assert_delivers(node, stream)
