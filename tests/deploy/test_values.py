"""The values that fit the chart to a cluster, and its README."""

import json
import re

import pytest
import yaml
from chart import CHART, EVERYTHING, EXTERNAL, FITTED, MINIMAL, MIRROR, UNLEASH, Release
from processes import BINARY, run

SETTINGS = {
    "FLAGCAST_IDENTITY_MEMORY": "32MiB",
    "FLAGCAST_STREAM_MAX_BYTES": "64MiB",
    "FLAGCAST_STREAM_REPLICAS": "5",
    "FLAGCAST_NATS_CONNECTIONS": "one",
    "FLAGCAST_CORS_ORIGINS": "https://a.example.com,https://b.example.com",
    "NATS_JS_DOMAIN": "hub",
    "NATS_TLS_FIRST": "true",
}


def leaves(values, prefix=""):
    for name, value in values.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def test_the_readme_lists_every_value_with_its_default():
    readme = (CHART / "README.md").read_text()
    rows = re.findall(r"^\| `([\w.]+)` \| `(.+?)` \| \S.* \|$", readme, re.MULTILINE)
    defaults = yaml.safe_load((CHART / "values.yaml").read_text())
    listed = [(name, json.loads(default)) for name, default in rows]
    assert sorted(listed) == sorted(leaves(defaults))


def test_every_value_in_the_schema_has_a_default():
    schema = json.loads((CHART / "values.schema.json").read_text())

    def names(node, prefix=""):
        if "$ref" in node:
            node = schema["definitions"][node["$ref"].split("/")[-1]]
        for name, child in node.get("properties", {}).items():
            yield prefix + name
            if name != "resources":
                yield from names(child, f"{prefix}{name}.")

    defaults = dict(leaves(yaml.safe_load((CHART / "values.yaml").read_text())))
    lacking = {
        name
        for name in names(schema)
        if not any(f"{leaf}.".startswith(f"{name}.") for leaf in defaults)
    }
    assert lacking == {"global", "enabled"}


def test_the_memory_store_and_cors_values_reach_the_nodes():
    values = EXTERNAL | {
        "identityMemory": "32MiB",
        "streamMaxBytes": "64MiB",
        "streamReplicas": 5,
        "natsConnections": "one",
        "corsOrigins": ["https://a.example.com", "https://b.example.com"],
        "externalNats": EXTERNAL["externalNats"]
        | {"jsDomain": "hub", "tlsFirst": True},
    }
    assert SETTINGS.items() <= Release(values).env().items()
    assert not SETTINGS.keys() & Release(EXTERNAL).env().keys()
    in_bytes = Release(MINIMAL | {"streamMaxBytes": 100_000_000})
    assert in_bytes.env()["FLAGCAST_STREAM_MAX_BYTES"] == "100000000"


@pytest.mark.parametrize(("servers", "replicas"), [(1, "1"), (3, "3"), (5, "3")])
def test_streams_on_the_charts_nats_get_up_to_three_replicas(servers, replicas):
    release = Release(MINIMAL | {"nats": {"replicaCount": servers}})
    assert release.env()["FLAGCAST_STREAM_REPLICAS"] == replicas


@pytest.mark.parametrize("field", ["extraEnv", "extraEnvFromSecret"])
def test_a_variable_that_has_a_value_of_its_own_may_still_be_given_as_an_extra(field):
    names = [*SETTINGS, "FLAGCAST_POLL", "FLAGCAST_UNLEASH_URL"]
    value = "1" if field == "extraEnv" else {"secretName": "a", "secretKey": "b"}
    node = Release(MINIMAL | {field: dict.fromkeys(names, value)}).container("node")
    given = [variable["name"] for variable in node["env"]]
    assert [given.count(name) for name in names] == [1] * len(names)


@pytest.mark.parametrize(
    ("mode", "size"),
    [
        ("auto", "64KiB"),
        ("forward", "1GB"),
        ("local", "1.5 GiB"),
        ("auto", 100_000_000),
    ],
)
def test_a_node_accepts_the_identity_values(mode, size):
    flagsmith = MIRROR["flagsmith"] | {"identities": mode}
    env = Release(MIRROR | {"flagsmith": flagsmith, "identityMemory": size}).env()
    given = {
        "FLAGCAST_FLAGSMITH_IDENTITIES": mode,
        "FLAGCAST_IDENTITY_MEMORY": str(size),
    }
    assert given.items() <= env.items()
    mirror = {
        "FLAGCAST_FLAGSMITH_URL": "http://127.0.0.1/api/v1/",
        "FLAGCAST_FLAGSMITH_KEYS": "ser.a",
    }
    run(BINARY, "validate", env=given | mirror)


def test_the_unleash_values_reach_the_nodes_and_need_no_token():
    unleash = UNLEASH["unleash"] | {"fetchMode": "streaming", "poll": "500ms"}
    release = Release({"unleash": unleash, "nats": MIRROR["nats"]})
    env = release.env()
    assert env["FLAGCAST_UNLEASH_URL"] == "http://unleash:4242/api/"
    assert env["FLAGCAST_UNLEASH_FETCH_MODE"] == "streaming"
    assert env["FLAGCAST_POLL"] == "500ms"
    assert release.files() == {
        env["FLAGCAST_UNLEASH_TOKENS_FILE"]: ("unleash", "tokens")
    }
    assert "SSE_AUTHENTICATION_TOKEN" not in release.text + release.notes
    assert "set the URL to https://<your public host>/api/\n" in release.notes
    assert "Flagsmith" not in release.notes


def test_common_labels_reach_every_object_and_pod_but_no_selector():
    release = Release(EVERYTHING | FITTED | {"extraObjects": []})
    for manifest in [*release.objects, *release.pods().values()]:
        assert manifest["metadata"]["labels"]["owner"] == "platform"
    for kind in ["Deployment", "StatefulSet"]:
        selector = release.one(kind)["spec"]["selector"]["matchLabels"]
        assert "owner" not in selector
        # commonLabels tries to change this one.
        assert selector["app.kubernetes.io/name"] == "realtime"
        assert len(release.selected(selector)) == 1
    assert release.one("Deployment")["metadata"]["name"] == "flagcast-realtime"


@pytest.mark.parametrize(
    ("account", "used", "created"),
    [
        ({}, None, []),
        ({"name": "mine"}, "mine", []),
        ({"create": True}, "flagcast", ["flagcast"]),
        ({"create": True, "name": "mine"}, "mine", ["mine"]),
    ],
)
def test_every_pod_uses_the_service_account(account, used, created):
    release = Release(MINIMAL | {"serviceAccount": account})
    pods = release.pods().values()
    assert {pod["spec"].get("serviceAccountName") for pod in pods} == {used}
    accounts = release.all("ServiceAccount")
    assert [found["metadata"]["name"] for found in accounts] == created


@pytest.mark.parametrize(
    ("parent", "names"),
    [
        ({"image": {"imagePullSecrets": [{"name": "b"}, {"name": "a"}]}}, "ab"),
        ({"imagePullSecrets": ["b"], "image": {"imagePullSecrets": "c"}}, "abc"),
        ({"image": "example.com/parent"}, "a"),
    ],
)
def test_every_pod_gets_a_parent_charts_pull_secrets(parent, names):
    values = MINIMAL | {"imagePullSecrets": [{"name": "a"}], "global": parent}
    for pod in Release(values).pods().values():
        assert pod["spec"]["imagePullSecrets"] == [{"name": name} for name in names]


@pytest.mark.parametrize(("values", "own"), [(MINIMAL, 0), (EVERYTHING, 1)])
def test_extra_volumes_follow_the_charts_own(values, own):
    release = Release(values | FITTED)
    assert release.pods()["node"]["spec"]["volumes"][own:] == FITTED["extraVolumes"]
    mounts = release.container("node")["volumeMounts"]
    assert mounts[own:] == FITTED["extraVolumeMounts"]


def test_the_other_options_reach_their_objects():
    release = Release(EVERYTHING | FITTED)
    service = release.one("Service", "node")["spec"]
    assert FITTED["service"].items() <= service.items()
    [endpoint] = release.one("ServiceMonitor")["spec"]["endpoints"]
    for field in ["relabelings", "metricRelabelings"]:
        assert endpoint[field] == FITTED["serviceMonitor"][field]
    test = release.one("Pod")["metadata"]
    assert test["labels"]["mesh"] == test["annotations"]["inject"] == "off"
    assert test["annotations"]["helm.sh/hook"] == "test"
    assert release.one("ServiceAccount")["metadata"]["annotations"] == {"role": "a"}
    names = {found["metadata"]["name"] for found in release.all("ConfigMap")}
    assert {"flagcast-object", "flagcast-text"} <= names


def ingress(**options):
    return {"ingress": {"enabled": True, "hosts": ["a.example.com"], **options}}


def one_path(path, kind="Prefix"):
    return ingress(className="traefik", paths=[{"path": path, "pathType": kind}])


def memory(size="", identities="", **resources):
    return {
        "flagsmith": MIRROR["flagsmith"] | {"identities": identities},
        "identityMemory": size,
        "resources": {kind: {"memory": given} for kind, given in resources.items()},
    }


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        ({}, None),
        ({"image": {}}, "No flagcast image is published yet"),
        (ingress(className="nginx-internal"), None),
        (ingress(annotations={"kubernetes.io/ingress.class": "nginx"}), None),
        (ingress(className="alb", pathSyntax="wildcard"), None),
        (ingress(className="alb"), "the ingress class alb reads regex"),
        (ingress(className="traefik"), "the ingress class traefik"),
        (ingress(), "the default ingress class"),
        (one_path("/sse/environments/key/stream"), None),
        (one_path("/v1/stream"), None),
        (one_path("/", "Exact"), None),
        (one_path("/"), "/metrics, /health/mirrors, /console, /stream/tail, /admin"),
        (one_path("/sse/*", "ImplementationSpecific"), "{key}/queue-change"),
        (one_path("/sse/environments/key"), "/sse/environments/key/reach"),
        ({"service": {"type": "NodePort"}}, "exposes every route"),
        ({"prometheusRule": {"enabled": True}}, "job=flagcast and namespace=flags"),
        ({"nats": {}}, "changing the token is an outage"),
        (memory(), None),
        (memory(limits="128Mi"), None),
        (memory("256MiB", requests="320Mi", limits="0.5Gi"), None),
        (memory("256MiB"), "resources.requests.memory to at least 320Mi"),
        (memory(2**30, requests="1G"), "resources.requests.memory to at least 1088Mi"),
        (memory(requests=None, limits=10**8), "limits.memory to at least 128Mi"),
        (memory(requests="64Mi"), "requests.memory to at least 128Mi"),
        (memory(identities="forward", requests="64Mi"), None),
        (memory(requests="64Mi") | {"flagsmith": {}}, None),
    ],
)
def test_the_notes_warn_of_values_that_may_not_do_what_was_meant(values, warning):
    sound = MINIMAL | {"image": EVERYTHING["image"], "nats": MIRROR["nats"]}
    notes = Release(sound | values).notes
    assert notes.count("WARNING") == bool(warning)
    assert (warning or "helm test") in notes


def test_given_paths_replace_the_charts_and_are_not_read_as_patterns():
    values = one_path("/sse/environments/key/stream", "Exact")
    manifest = Release(MINIMAL | values).one("Ingress")
    [rule] = manifest["spec"]["rules"]
    [path] = rule["http"]["paths"]
    assert values["ingress"]["paths"][0].items() <= path.items()
    annotations = manifest["metadata"]["annotations"]
    assert annotations["nginx.ingress.kubernetes.io/use-regex"] == "false"
