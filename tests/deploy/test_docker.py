"""The image's last stage, and the Compose file's services as processes."""

import json
import os
import re
import shutil

import pytest
import yaml
from chart import LONGEST_WAIT, routes
from clients import Endpoint, assert_delivers, next_message
from nats_servers import PASSWORD, Server
from processes import BINARY, ROOT, eventually, free_address, replaced, run

DOCKER = ROOT / "docker"


@pytest.fixture
def buildah(tmp_path):
    """The command, with a store of its own and no need of a daemon."""
    store = tmp_path / "store"
    yield [
        *([] if os.geteuid() == 0 else ["sudo"]),
        *["env", "BUILDAH_ISOLATION=chroot", "buildah", "--storage-driver", "vfs"],
        *["--root", store / "root", "--runroot", store / "run"],
    ]
    shutil.rmtree(store, ignore_errors=True)


def test_the_image_serves_as_a_plain_user(buildah, spawn, tmp_path):
    # The first stage needs a base image, so its last step is taken here instead.
    built = tmp_path / "built"
    run(DOCKER / "assemble-root", BINARY, built / "image")
    dockerfile = (DOCKER / "Dockerfile").read_text()
    (built / "Dockerfile").write_text(dockerfile[dockerfile.index("FROM scratch") :])
    run(*buildah, "build", "--build-context", f"build={built}", "--tag", "test", built)

    image = json.loads(run(*buildah, "inspect", "test"))["OCIv1"]["config"]
    assert "LISTEN_ADDR=:8000,:8088" in image["Env"]
    assert image["ExposedPorts"].keys() == {"8000/tcp", "8088/tcp"}

    container = run(*buildah, "from", "--pull-never", "test").strip()
    first, second = (Endpoint(free_address(), "token") for _ in range(2))
    # A name shows that the image can resolve one.
    listen = f"{first.address},{second.address.replace('127.0.0.1', 'localhost')}"
    process = spawn(
        [
            *[*buildah, "run", "--network", "host", "--cap-drop", "ALL"],
            *["--env", f"LISTEN_ADDR={listen}"],
            *["--env", "SSE_AUTHENTICATION_TOKEN=token", "--env", "FLAGCAST_DRAIN=0"],
            *[container, "--", *image["Entrypoint"], *image["Cmd"]],
        ]
    )
    try:
        for probe in ["/health/liveness/", "/health/readiness/"]:
            first.becomes_healthy(probe)
        with second.stream() as stream:
            assert_delivers(first, stream)
    finally:
        # buildah passes this signal on. Killing it would leave the node behind.
        process.terminate()

    root = run(*buildah, "mount", container).strip()
    as_root = buildah[: buildah.index("env")]
    owners = run(*as_root, "find", f"{root}/data", "-printf", "%f:%U ").split()
    assert {"data:65532", "changes.redb:65532"} <= set(owners)


def compose_services(variables):
    def value(match):
        name, kind = match.groups()
        return variables[name] if kind == "?" else variables.get(name, "''")

    text = (DOCKER / "compose.yaml").read_text()
    return yaml.safe_load(re.sub(r"\$\{(\w+):([?-]).*?\}", value, text))["services"]


@pytest.mark.parametrize(
    "mirror",
    [
        {"FLAGCAST_FLAGSMITH_URL": "http://a/", "FLAGCAST_FLAGSMITH_KEYS": "ser.a"},
        {"FLAGCAST_UNLEASH_URL": "http://a/", "FLAGCAST_UNLEASH_TOKENS": "token"},
    ],
)
def test_compose_hands_a_mirror_to_the_nodes_and_then_needs_no_token(mirror):
    services = compose_services(mirror | {"NATS_PASSWORD": PASSWORD})
    for name in ["node1", "node2"]:
        assert mirror.items() <= services[name]["environment"].items()


def test_the_compose_services_deliver_and_hide_the_private_routes(
    spawn, peer, tmp_path
):
    variables = {
        "SSE_AUTHENTICATION_TOKEN": "token",
        "NATS_PASSWORD": PASSWORD,
        "FLAGCAST_ADMIN_TOKEN": "admin",
    }
    services = compose_services(variables)

    nats = Server(tmp_path / "nats")
    command = [
        replaced(w, {"/etc/nats": nats.configs}) for w in services["nats"]["command"]
    ]
    spawn(command, services["nats"]["environment"])

    (tmp_path / "flagcast.toml").write_text(peer.evaluator())
    nodes = {name: Endpoint(free_address()) for name in ["node1", "node2"]}
    for name, node in nodes.items():
        local = {"nats:4222": nats.address, ":8088": node.address}
        env = services[name]["environment"] | {
            "FLAGCAST_CONFIG": f"{tmp_path}/flagcast.toml"
        }
        spawn([BINARY, "serve"], {key: replaced(env[key], local) for key in env})
    for node in nodes.values():
        node.becomes_healthy()

    clients, publishers = (Endpoint(free_address(), "token") for _ in range(2))
    assert services["proxy"]["ports"] == ["8080:8080", "127.0.0.1:8088:8088"]
    local = {f"{name}:8088": node.address for name, node in nodes.items()} | {
        "bind :8080": f"bind {clients.address}",
        "bind :8088": f"bind {publishers.address}",
        "127.0.0.11:53": free_address(),
    }
    config = tmp_path / "haproxy.cfg"
    config.write_text(replaced((DOCKER / "haproxy.cfg").read_text(), local))
    spawn(["haproxy", "-f", config])
    publishers.becomes_healthy()

    with clients.stream() as first, clients.stream() as second:
        assert_delivers(publishers, first)
        assert_delivers(publishers, second)
        for node in nodes.values():
            eventually(lambda n=node: n.metric("flagcast_streams_open") == 1, "a share")
        # HAProxy now has HTTP/2 connections to both nodes, which these must not take.
        with clients.values() as values, publishers.tail("admin") as viewer:
            assert next_message(values, "snapshot")["configs"] == {"banner": "old"}
            next_message(viewer, "backfill")
            peer.banner = "new"
            assert_delivers(publishers, first)
            assert next_message(values, "diff")["changes"][0]["value"] == "new"
    assert clients.publish(1) == 404
    for path in ["/metrics", "/console", "/stream/tail", "/stream/tail/events"]:
        assert clients.status(path) == 404 != publishers.status(path)
    run(
        *[BINARY, "check", f"http://{clients.address}", "--quick", "--token", "token"],
        *["--publish-url", f"http://{publishers.address}"],
    )


@pytest.mark.parametrize(
    ("config", "mirrors"),
    [
        ("docker/haproxy.cfg", ["mirror", "unleash"]),
        ("docs/proxies.md", ["mirror", "unleash"]),
    ],
)
def test_haproxy_exposes_the_charts_routes(config, mirrors):
    mirrored = [route["path"] for kind in mirrors for route in routes(kind)]
    paths = routes("client") + mirrored
    patterns = re.findall(r"path_reg (.+)", (ROOT / config).read_text())
    assert patterns == [
        "^" + re.sub(r"\{\w+\}", "[^/]+", route) + "/?$" for route in paths
    ]


def test_nginx_exposes_the_mirrors_routes_in_a_location_of_their_own():
    manual = (ROOT / "docs/proxies.md").read_text()
    *others, mirror = re.findall(r"location ~ (\S+) \{", manual)
    for route in routes("mirror"):
        for path in [route["path"].format(id=7) + end for end in ["", "/"]]:
            assert re.search(mirror, path)
            assert not any(re.search(other, path) for other in others)
    for path in ["/health/mirrors", "/metrics", "/api/v1/flags/queue-change"]:
        assert not any(re.search(pattern, path) for pattern in [*others, mirror])


def test_the_proxies_outwait_a_request_to_a_mirror():
    manual = (ROOT / "docs/proxies.md").read_text()
    compose = (DOCKER / "haproxy.cfg").read_text()
    timeouts = [
        *re.findall(
            r"leave them out.\n +location .*\n +proxy_read_timeout (\d+)s", manual
        ),
        *re.findall(r"set-timeout server (\d+)s if { path_beg /api/ }", manual),
        *re.findall(r"idle_timeout: (\d+)s", manual),
        *re.findall(r"timeout server (\d+)s", compose),
    ]
    assert [int(seconds) > LONGEST_WAIT for seconds in timeouts] == [True] * 5
