"""The rendered release, run with real NATS servers and the real binary."""

import json
import re
import shutil
import ssl

import pytest
from chart import MINIMAL, MIRROR, SMALLEST, Release, manual_values
from clients import Endpoint, assert_delivers, next_message
from kubelet import Kubelet
from nats_servers import Server, answer, consumers, streams
from processes import BINARY, ROOT, eventually, replaced, run


@pytest.fixture
def install(spawn, tmp_path):
    return lambda values, **secrets: Kubelet(Release(values), spawn, tmp_path, secrets)


def helm_test(kubelet):
    return kubelet.start("test", "test").wait()


def test_the_default_install_delivers_a_change_through_a_rollout_of_nats(install):
    kubelet = install(MINIMAL)
    servers = kubelet.start_nats()
    (_, first), (_, second) = kubelet.start_node(0), kubelet.start_node(1)
    monitors = [Endpoint(kubelet.address(pod, 8222)) for pod in servers]

    with second.stream() as stream:
        eventually(lambda: second.metric("flagcast_client_consumers"), "a consumer")
        assert_delivers(first, stream)
        assert streams(monitors[0])["flagcast"]["config"]["num_replicas"] == 3
        assert monitors[0].json("/jsz")["config"]["sync_always"] is True

        for (pod, server), monitor in zip(servers.items(), monitors):
            assert "Violation" not in server.output()
            server.terminate()
            assert_delivers(first, stream)
            server.start()
            kubelet.pass_probes("nats", pod)
            # In a cluster, minReadySeconds gives it this time.
            monitor.becomes_healthy("/healthz?js-meta-only=true")

    assert "Authorization Violation" in answer(kubelet.address(pod, 4222), None)


def test_a_server_that_lost_its_volume_copies_the_streams_from_the_others(install):
    kubelet = install(MINIMAL)
    pod, server = kubelet.start_nats().popitem()
    _, node = kubelet.start_node()
    with node.stream() as stream:
        assert_delivers(node, stream)

    server.kill()
    shutil.rmtree(kubelet.paths("nats", pod)["/data"])
    kubelet.start("nats", pod)
    monitor = Endpoint(kubelet.address(pod, 8222))
    monitor.becomes_healthy("/healthz")
    eventually(lambda: streams(monitor)["flagcast"]["state"]["messages"], "the change")


def test_the_manuals_exec_commands_work_with_a_nodes_variables(install):
    kubelet = install(SMALLEST)
    kubelet.start_nats()
    process, node = kubelet.start_node()
    node.becomes_healthy()
    manual = (ROOT / "docs/deploying.md").read_text()
    commands = re.findall(r"^kubectl exec \S+ -- flagcast (.+)", manual, re.MULTILINE)
    local = {"localhost:8088": node.address, "<environment key>": "production"}
    env = process.env | {"FLAGCAST_URL": f"http://{node.address}"}
    for command in commands:
        run(BINARY, *replaced(command, local).split(), env=env)
    assert node.metric("flagcast_changes_accepted_total") >= len(commands) == 2


def test_a_token_from_a_secret_may_be_base64_with_a_newline(install):
    values = {"auth": {"existingSecret": "mine"}, "streamName": "other"}
    kubelet = install(values, mine={"SSE_AUTHENTICATION_TOKEN": "/1a+$b@c:d#e==\n"})
    servers = kubelet.start_nats()
    _, node = kubelet.start_node()
    with node.stream() as stream:
        eventually(lambda: node.metric("flagcast_client_consumers"), "a consumer")
        assert_delivers(node, stream)
    for pod, server in servers.items():
        monitor = Endpoint(kubelet.address(pod, 8222))
        eventually(lambda m=monitor: consumers(m, "other-inbox"), "the inbox")
        assert streams(monitor).keys() == {"other", "other-inbox"}
        assert "Violation" not in server.output()


@pytest.mark.parametrize("token", ["a,b", "a%41", "a'b"])
def test_a_token_that_cannot_be_a_password_stops_nats_with_advice(install, token):
    values = {"auth": {"existingSecret": "mine"}}
    kubelet = install(values, mine={"SSE_AUTHENTICATION_TOKEN": token})
    server = kubelet.start("nats", "flagcast-nats-0")
    assert server.wait() == 1
    assert "set nats.auth.existingSecret" in server.output()
    assert token not in server.output()


def test_a_new_token_rolls_through_nats_without_a_stall(install):
    kubelet = install(MINIMAL)
    servers = kubelet.start_nats()
    _, node = kubelet.start_node(0)
    assert node.publish(1) // 100 == 2

    kubelet.release = Release({"auth": {"token": "any, 100% 'new'"}})
    for pod, server in reversed(servers.items()):
        server.terminate()
        kubelet.start("nats", pod)
        kubelet.pass_probes("nats", pod)

    _, node = kubelet.start_node(1)
    with node.stream() as stream:
        data = next(line for line in stream if line.startswith(b"data: "))
        assert b'"updated_at": 1.0' in data
        assert_delivers(node, stream)


def test_with_a_password_of_its_own_nats_sits_out_a_change_of_token(install):
    values = SMALLEST | {
        "auth": {"existingSecret": "flagcast"},
        "nats": {"replicaCount": 1, "auth": {"existingSecret": "nats"}},
    }
    kubelet = install(
        values,
        flagcast={"SSE_AUTHENTICATION_TOKEN": "old"},
        nats={"NATS_PASSWORD": "password"},
    )
    kubelet.start_nats()
    _, old_node = kubelet.start_node(0)

    kubelet.secrets["flagcast"] = {"SSE_AUTHENTICATION_TOKEN": "new", "previous": "old"}
    [rotation] = [found for found in manual_values() if "_PREVIOUS" in str(found)]
    before, kubelet.release = kubelet.release, Release(values | rotation)
    assert kubelet.release.pods()["nats"] == before.pods()["nats"]
    _, new_node = kubelet.start_node(1)
    with old_node.stream() as stream:
        for token in ["old", "new"]:
            assert_delivers(Endpoint(new_node.address, token), stream)


def test_only_the_admin_may_edit_a_stream_that_the_values_sized(install):
    values = SMALLEST | {
        "streamMaxBytes": "1MiB",
        "natsConnections": "one",
        "corsOrigins": ["https://app.example.com"],
        "nats": {"replicaCount": 1, "admin": {"existingSecret": "operators"}},
    }
    kubelet = install(values, operators={"NATS_ADMIN_PASSWORD": "123\n"})
    [pod] = kubelet.start_nats()
    process, node = kubelet.start_node()
    node.becomes_healthy()
    assert "operators" not in json.dumps(kubelet.release.pods()["node"])
    monitor, address = Endpoint(kubelet.address(pod, 8222)), kubelet.address(pod, 4222)
    config = streams(monitor)["flagcast"]["config"]
    assert config["max_bytes"] == 2**20

    body = json.dumps(config | {"max_bytes": 2**21})
    subject = "$JS.API.STREAM.UPDATE.flagcast"
    edit = f"SUB _INBOX.a 1\r\nPUB {subject} _INBOX.a {len(body)}\r\n{body}\r\n"
    password = process.env["NATS_PASSWORD"]
    assert "Permissions Violation" in answer(address, password, edit)
    assert "Authorization Violation" in answer(address, password, edit, "admin")
    edited = json.loads(answer(address, "123", edit, "admin", awaited="{"))
    assert edited["config"]["max_bytes"] == 2**21
    with node.stream() as stream:
        assert_delivers(node, stream)


@pytest.mark.parametrize("password", ["\n", "a'b"])
def test_a_bad_admin_password_stops_nats_with_advice(install, password):
    values = MINIMAL | {"nats": {"admin": {"existingSecret": "mine"}}}
    kubelet = install(values, mine={"NATS_ADMIN_PASSWORD": password})
    server = kubelet.start("nats", "flagcast-nats-0")
    assert server.wait() == 1
    assert "nats.admin.existingSecret may not be empty" in server.output()


def test_an_external_nats_is_reached_by_a_url_in_a_secret(install, spawn, tmp_path):
    server = Server(tmp_path / "nats").start(spawn)
    values = {"nats": {"enabled": False}, "externalNats": {"existingSecret": "nats"}}
    _, node = install(MINIMAL | values, nats={"NATS_URL": server.url}).start_node()
    with node.stream() as stream:
        assert_delivers(node, stream)


def test_a_node_leaves_no_consumer_and_exits_within_its_grace_period(install):
    kubelet = install(SMALLEST | {"shutdown": {"pauseSeconds": 0, "drainSeconds": 1}})
    [pod] = kubelet.start_nats()
    process, node = kubelet.start_node()
    grace = kubelet.release.pods()["node"]["spec"]["terminationGracePeriodSeconds"]
    with node.stream() as stream:
        eventually(lambda: node.metric("flagcast_client_consumers"), "a consumer")
        assert process.terminate(seconds=grace) == 0
        # This raises if the last chunk is missing.
        stream.read()
    assert consumers(Endpoint(kubelet.address(pod, 8222))) == []


def test_a_running_node_follows_the_config_with_keys_from_a_secret(install):
    [example] = [found for found in manual_values() if "config" in found]
    kubelet = install(SMALLEST | example, **{"flag-keys": {"mobile": "from-secret\n"}})
    kubelet.start_nats()
    process, node = kubelet.start_node()

    def statuses():
        keys = ["from-secret", "added"]
        return [node.status(f"/v1/stream/production?api_key={key}") for key in keys]

    def upgrade(config):
        kubelet.release = Release(SMALLEST | example | {"config": config})
        kubelet.sync_volumes("node", "node-0")

    assert statuses() == [200, 401]
    with node.stream() as stream:
        upgrade(example["config"].replace('"]', '", "added"]'))
        eventually(lambda: statuses() == [200, 200], "the added key")

        upgrade(example["config"].replace("MOBILE_KEY", "MISSING"))
        process.logs("the variable MISSING is not set")
        assert statuses() == [200, 200]
        assert_delivers(node, stream)


@pytest.mark.parametrize("admin", [{"token": "admin"}, {"existingSecret": "mine"}])
def test_an_admin_token_switches_the_console_and_the_tail_on(install, admin):
    kubelet = install(SMALLEST, mine={"FLAGCAST_ADMIN_TOKEN": "admin"})
    kubelet.start_nats()
    _, without = kubelet.start_node(0)
    assert without.status("/console") == 404

    kubelet.release = Release(SMALLEST | {"admin": admin})
    _, node = kubelet.start_node(1)
    assert node.status("/console") == 200
    with node.tail("admin") as viewer:
        assert next_message(viewer, "backfill")["events"] == []


def test_helm_test_passes_until_the_store_is_gone(install):
    kubelet = install(SMALLEST)
    [server] = kubelet.start_nats().values()
    _, node = kubelet.start_node()
    assert helm_test(kubelet) == 0
    assert node.metric("flagcast_changes_accepted_total") > 0

    server.kill()
    assert helm_test(kubelet) == 1


def test_a_mirror_without_a_token_passes_helm_test_and_follows_its_keys(
    install, flagsmith
):
    upstream = MIRROR["flagsmith"] | {"url": f"{flagsmith.url}/api/v1/"}
    kubelet = install(
        MIRROR | {"flagsmith": upstream, "streamName": "other"},
        keys={"keys": f"{flagsmith.server_key}\n"},
        nats={"NATS_PASSWORD": "password"},
    )
    [(pod, server)] = kubelet.start_nats().items()
    _, node = kubelet.start_node()
    node.serves_banner("old")
    assert helm_test(kubelet) == 0

    flagsmith.server_key, flagsmith.banner = "ser.second", "new"
    kubelet.secrets["keys"] = {"keys": "ser.second"}
    kubelet.sync_volumes("node", "node-0")
    node.serves_banner("new")
    assert "other-mirror" in streams(Endpoint(kubelet.address(pod, 8222)))
    assert "Violation" not in server.output()


def test_helm_test_passes_with_tls_and_a_config_file(install, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    run(
        *["openssl", "req", "-x509", "-nodes", "-subj", "/CN=node", "-newkey", "ec"],
        *["-pkeyopt", "ec_paramgen_curve:P-256", "-keyout", key, "-out", certificate],
        *["-addext", "subjectAltName=DNS:flagcast.flags.svc"],
        *["-addext", "basicConstraints=critical,CA:FALSE"],
    )
    values = SMALLEST | {
        "tls": {"existingSecret": "tls"},
        "config": '[environments.production]\nkeys = ["env:MOBILE_KEY"]\n',
        "extraEnvFromSecret": {"MOBILE_KEY": {"secretName": "keys", "secretKey": "a"}},
    }
    pem = certificate.read_text()
    tls = {"tls.crt": pem, "tls.key": key.read_text(), "ca.crt": pem}
    kubelet = install(values, tls=tls, keys={"a": "mobile-key"})
    trust = ssl.create_default_context(cafile=certificate)
    # As for the kubelet, the address is not on the certificate.
    trust.check_hostname = False

    kubelet.start_nats()
    _, node = kubelet.start_node(tls=trust)
    with node.stream() as stream:
        assert_delivers(node, stream)
    assert helm_test(kubelet) == 0
