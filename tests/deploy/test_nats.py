"""The configs in nats/."""

import json
import re
import signal

from chart import CHART, MINIMAL, Release
from clients import assert_brings, assert_delivers, next_message
from nats_servers import PASSWORD, Server, answer, consumers, send_to_inbox, streams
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

    def acknowledged():
        return [found["ack_floor"]["stream_seq"] for found in consumers(server.monitor)]

    with node.stream() as stream:
        eventually(lambda: len(acknowledged()) == 2, "the client's consumer")
        assert_delivers(node, stream)
        # The first message lists the node.
        eventually(lambda: acknowledged() == [2, 2], "both acknowledgements")
    eventually(lambda: len(acknowledged()) == 1, "the client's consumer to be deleted")

    assert "Violation" not in server.process.output()
    assert server.monitor.json("/jsz")["config"]["sync_always"] is True


def test_the_inbox_a_webhook_and_the_tail_work_within_the_permissions(
    spawn, start_node, peer, tmp_path
):
    server = Server(tmp_path / "nats").with_publisher().start(spawn)
    config = tmp_path / "flagcast.toml"
    config.write_text(peer.evaluator() + peer.webhook())
    variables = {"FLAGCAST_CONFIG": str(config), "FLAGCAST_ADMIN_TOKEN": "admin"}
    (_, first), (_, second) = (start_node(server.url, **variables) for _ in range(2))

    def acknowledged(stream, name):
        found = consumers(server.monitor, stream)
        return [one["ack_floor"]["stream_seq"] for one in found if one["name"] == name]

    eventually(lambda: acknowledged("flagcast-inbox", "intake"), "the inbox")
    with first.stream() as stream:
        assert send_to_inbox(server.address, 100) == {
            "stream": "flagcast-inbox",
            "seq": 1,
        }
        assert_brings(stream, 100)
    eventually(lambda: acknowledged("flagcast-inbox", "intake") == [1], "its ack")

    def stages():
        names = ["flagcast", "flagcast-webhooks"]
        return [acknowledged(name, "webhook-audit") for name in names]

    def queue():
        return streams(server.monitor)["flagcast-webhooks"]["state"]

    # The first two messages list the nodes.
    eventually(lambda: stages() == [[3], [1]], "both of the webhook's acks")
    assert [delivery["env_id"] for delivery in peer.deliveries] == ["production"]

    # The webhook is removed while a delivery waits for its next try.
    peer.status = 500
    assert first.publish(200) == 200
    eventually(lambda: queue()["messages"] == 1, "the change to be queued")
    config.write_text(peer.evaluator())
    eventually(lambda: stages() == [[], []], "the webhook's consumers to be deleted")
    eventually(lambda: queue()["messages"] == 0, "its queue to be emptied")

    def post_evaluation():
        body, headers = '[{"flag": "dark"}]', {"Authorization": "Token token"}
        with second.send("POST", "/stream/tail/events", body, headers) as response:
            return json.load(response)["viewers"]

    with first.tail("admin") as viewer:
        next_message(viewer, "backfill")
        eventually(post_evaluation, "the other node to know of the viewer")
        assert next_message(viewer, "eval")["flag"] == "dark"

    assert "Violation" not in server.process.output()
    assert server.monitor.json("/jsz")["reserved_storage"] == 0


def test_a_mirror_works_within_the_permissions(spawn, start_node, flagsmith, tmp_path):
    server = Server(tmp_path / "nats").start(spawn)
    nodes = [start_node(server.url, **flagsmith.variables())[1] for _ in range(2)]
    for flagsmith.banner in ["old", "new"]:
        for node in nodes:
            node.serves_banner(flagsmith.banner)
    assert streams(server.monitor)["flagcast-mirror"]["state"]["messages"] > 0
    assert "Violation" not in server.process.output()
    assert server.monitor.json("/jsz")["reserved_storage"] == 0


def test_the_manual_lists_the_mirrors_permissions_and_a_server_grants_them(
    spawn, tmp_path
):
    manual = (ROOT / "docs/deploying.md").read_text()
    publish, subscribe = (
        re.findall("`(.+?)`", re.search(rf"^\| {verb} \|.*", manual, re.MULTILINE)[0])
        for verb in ["publish", "subscribe"]
    )
    shipped = (ROOT / "nats/permissions.conf").read_text()
    assert publish + subscribe == re.findall('"(.*mirror.*)"', shipped)

    address = Server(tmp_path / "nats").start(spawn).address
    commands = [f"PUB {name.replace('>', 'a.b')} 0\r\n\r\n" for name in publish]
    for command in commands + [f"SUB {name} 1\r\n" for name in subscribe]:
        assert answer(address, PASSWORD, command) == "PONG\n"


def test_a_publisher_to_the_inbox_may_do_nothing_else(spawn, tmp_path):
    address = Server(tmp_path / "nats").with_publisher().start(spawn).address
    for command in [
        "PUB flagcast.change.a 0\r\n\r\n",
        "PUB $JS.API.STREAM.PURGE.flagcast-inbox 0\r\n\r\n",
        "SUB _INBOX.> 1\r\n",
        "SUB flagcast.tail 1\r\n",
        "SUB flagcast.mirror.> 1\r\n",
        "PUB $JS.API.STREAM.MSG.GET.flagcast-mirror 0\r\n\r\n",
    ]:
        assert "Permissions Violation" in answer(
            address, PASSWORD, command, "publisher"
        )


def test_one_server_permits_nothing_else(spawn, tmp_path):
    address = Server(tmp_path / "nats").start(spawn).address
    assert answer(address, PASSWORD, "PUB flagcast.change.a 0\r\n\r\n") == "PONG\n"
    for password in [None, "wrong"]:
        assert "Authorization Violation" in answer(address, password)
    for command in [
        "PUB $JS.API.STREAM.DELETE.flagcast 0\r\n\r\n",
        "PUB $JS.API.STREAM.PURGE.flagcast 0\r\n\r\n",
        "PUB $JS.API.STREAM.CREATE.other 0\r\n\r\n",
        "PUB $JS.API.STREAM.DELETE.flagcast-inbox 0\r\n\r\n",
        "PUB $JS.API.STREAM.PURGE.flagcast-inbox 0\r\n\r\n",
        "PUB $JS.API.CONSUMER.CREATE.flagcast-inbox.other 0\r\n\r\n",
        "PUB $JS.API.STREAM.DELETE.flagcast-webhooks 0\r\n\r\n",
        "PUB $JS.API.STREAM.DELETE.flagcast-mirror 0\r\n\r\n",
        "PUB $JS.API.STREAM.UPDATE.flagcast-mirror 0\r\n\r\n",
        "PUB flagcast.inbox.a 0\r\n\r\n",
        "PUB other.change.a 0\r\n\r\n",
        "SUB > 1\r\n",
    ]:
        assert "Permissions Violation" in answer(address, PASSWORD, command)


def test_a_vanished_nodes_consumers_are_gone_within_a_minute(
    spawn, start_node, tmp_path
):
    server = Server(tmp_path / "nats").start(spawn)
    process, node = start_node(server.url)

    with node.stream():
        eventually(lambda: len(consumers(server.monitor)) == 2, "the client's consumer")
        # Its connections stay open, as when its host loses power.
        process.child.send_signal(signal.SIGSTOP)
        assert eventually(
            lambda: not consumers(server.monitor), "the reaping", seconds=60
        )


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
        monitor = servers["a"].monitor
        eventually(lambda: consumers(monitor, "flagcast-inbox"), "the inbox")
        assert [s["config"]["num_replicas"] for s in streams(monitor).values()] == [
            3,
            3,
        ]
        details = streams(monitor)["flagcast"]
        servers[details["cluster"]["leader"]].process.kill()
        assert_delivers(node, stream)
