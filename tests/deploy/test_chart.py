"""What the chart renders."""

import json
import re
import sys
import tomllib

import kubernetes_validate
import pytest
import yaml
from chart import (
    EVERYTHING,
    EVERYTHING_MIRRORED,
    EXTERNAL,
    MINIMAL,
    MIRROR,
    TOKEN,
    UNLEASH,
    VALUES,
    Release,
    helm,
    manual_values,
    objects_in,
)
from processes import ROOT, CommandFailed, run

every_set_of_values = pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)

CUSTOM_RESOURCES = {
    "gateway.networking.k8s.io/v1": "@kubernetes-models/gateway-api",
    "monitoring.coreos.com/v1": "@kubernetes-models/prometheus-operator",
}


@pytest.mark.parametrize("values", [{}, *VALUES.values()], ids=["defaults", *VALUES])
@pytest.mark.parametrize("version", [3, 4])
def test_strict_lint_passes(version, values):
    assert "1 chart(s) linted, 0 chart(s) failed" in helm(
        version, values, "lint", "--strict"
    )


@every_set_of_values
def test_helm_3_renders_what_helm_4_does(values):
    older = objects_in(helm(3, values, "template", "flagcast"))
    assert sorted(older, key=str) == sorted(Release(values).objects, key=str)


@every_set_of_values
@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_every_object_fits_its_kubernetes_schema(values, version):
    for manifest in Release(values).objects:
        if manifest["apiVersion"] not in CUSTOM_RESOURCES:
            assert kubernetes_validate.validate(manifest, version, True) == version


@pytest.mark.parametrize("kind", ["HTTPRoute", "ServiceMonitor", "PrometheusRule"])
def test_every_custom_resource_fits_its_schema(kind):
    manifest = Release(VALUES["fitted"]).one(kind)
    version = manifest["apiVersion"]
    script = f"""
        import {{ {kind} }} from "{CUSTOM_RESOURCES[version]}/{version}/{kind}";
        new {kind}({json.dumps(manifest)}).validate();
        console.log("valid");
    """
    # The npm packages are installed beside the Python ones.
    assert run("node", "--input-type=module", input=script, cwd=sys.prefix) == "valid\n"


@every_set_of_values
def test_rendering_twice_gives_the_same_text(values):
    first, second = Release(values), Release(values)
    assert (first.text, first.notes) == (second.text, second.notes)


def test_the_default_is_two_nodes_and_three_servers_each_with_a_budget():
    release = Release(MINIMAL)
    assert release.one("Deployment")["spec"]["replicas"] == 2
    assert release.one("StatefulSet")["spec"]["replicas"] == 3
    for component, kind in [("node", "Deployment"), ("nats", "StatefulSet")]:
        budget = release.one("PodDisruptionBudget", component)["spec"]
        [spread] = release.pods()[component]["spec"]["topologySpreadConstraints"]
        assert budget["maxUnavailable"] == 1
        assert spread["topologyKey"] == "kubernetes.io/hostname"
        for labels in [
            release.one(kind)["spec"]["selector"]["matchLabels"],
            release.one("Service", component)["spec"]["selector"],
            budget["selector"]["matchLabels"],
            spread["labelSelector"]["matchLabels"],
        ]:
            assert release.selected(labels) == {component}


@every_set_of_values
def test_every_pod_is_confined_and_requests_resources(values):
    release = Release(values)
    for component, pod in release.pods().items():
        container = release.container(component)
        assert pod["spec"]["securityContext"]["runAsNonRoot"] is True
        assert pod["spec"]["automountServiceAccountToken"] is False
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}


def test_no_probe_fails_in_a_store_outage():
    node = Release(MINIMAL).container("node")
    assert node["startupProbe"]["httpGet"]["path"] == "/livez"
    assert node["livenessProbe"]["httpGet"]["path"] == "/livez"
    assert node["readinessProbe"]["httpGet"]["path"] == "/health/readiness/"


@every_set_of_values
def test_an_old_node_runs_until_a_new_one_is_ready(values):
    assert Release(values).one("Deployment")["spec"]["strategy"] == {
        "type": "RollingUpdate",
        "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0},
    }


def test_the_grace_period_covers_the_pause_the_drain_and_the_tidying():
    release = Release(MINIMAL | {"shutdown": {"pauseSeconds": 7, "drainSeconds": 100}})
    assert release.container("node")["lifecycle"]["preStop"]["sleep"]["seconds"] == 7
    assert release.env()["FLAGCAST_DRAIN"] == "100s"
    assert release.pods()["node"]["spec"]["terminationGracePeriodSeconds"] == 117


def test_secrets_are_given_by_reference():
    release = Release(
        MINIMAL | {"config": "# private-key", "admin": {"token": "open-sesame"}}
    )
    secret = release.one("Secret")
    others = [manifest for manifest in release.objects if manifest is not secret]
    for text in [TOKEN, "private-key", "open-sesame", *secret["data"].values()]:
        assert text not in json.dumps(others) + release.notes


@pytest.mark.parametrize(
    ("change", "rolled"),
    [
        ({"config": "# new"}, {"node"}),
        ({"admin": {"token": "new"}}, {"node"}),
        ({"heartbeatSeconds": 5}, {"node"}),
        ({"image": {"tag": "next"}}, {"node"}),
        ({"auth": {"token": "new"}}, {"node", "nats"}),
        ({"nats": {"syncInterval": "1m"}}, {"nats"}),
        ({"replicaCount": 9}, set()),
    ],
)
def test_a_change_rolls_the_pods_that_it_concerns(change, rolled):
    values = MINIMAL | {"admin": {"token": "old"}, "config": "# old"}
    before, after = Release(values).pods(), Release(values | change).pods()
    assert {pod for pod in ["node", "nats"] if before[pod] != after[pod]} == rolled


def admitted(release, component):
    """Which of the release's pods a policy lets in, by port."""
    policy = release.one("NetworkPolicy", component)["spec"]
    assert release.selected(policy["podSelector"]["matchLabels"]) == {component}
    return {
        port["port"]: {
            peer
            for source in rule["from"]
            if "podSelector" in source
            for peer in release.selected(source["podSelector"].get("matchLabels", {}))
        }
        for rule in policy["ingress"]
        for port in rule["ports"]
    }


def test_only_nodes_and_servers_may_reach_nats():
    assert admitted(Release(MINIMAL), "nats") == {4222: {"node"}, 6222: {"nats"}}


def test_the_nodes_policy_admits_the_given_peers_and_the_test():
    release = Release(EVERYTHING)
    [rule] = release.one("NetworkPolicy", "node")["spec"]["ingress"]
    assert rule["from"][1:] == EVERYTHING["networkPolicy"]["from"]
    assert admitted(release, "node") == {8088: {"test"}}


def test_no_policy_keeps_a_node_from_its_sources_flag_apis_and_webhooks():
    policies = Release(EVERYTHING_MIRRORED).all("NetworkPolicy")
    assert [policy["spec"]["policyTypes"] for policy in policies] == [["Ingress"]] * 2


def test_an_external_nats_replaces_the_charts_own():
    release = Release(EXTERNAL)
    assert "flagcast-nats" not in json.dumps(release.objects)
    env = release.env()
    assert env["NATS_URL"] == "tls://nats.example.com:4222"
    files = release.files()
    assert files[env["NATS_CREDS"]] == ("nats-user", "user.creds")
    assert files[env["NATS_CA"]] == ("nats-ca", "ca.crt")
    assert files[env["NATS_CERT"]] == ("nats-client", "tls.crt")
    assert files[env["NATS_KEY"]] == ("nats-client", "tls.key")


def test_the_flagsmith_values_reach_the_nodes():
    release = Release(EVERYTHING_MIRRORED)
    env = release.env()
    assert env["FLAGCAST_FLAGSMITH_URL"] == "http://flagsmith:8000/api/v1/"
    assert release.files()[env["FLAGCAST_FLAGSMITH_KEYS_FILE"]] == ("keys", "server")
    assert env["FLAGCAST_FLAGSMITH_IDENTITIES"] == "local"
    assert env["FLAGCAST_POLL"] == "500ms"
    assert env["FLAGCAST_FLAGSMITH_WEBHOOK_SECRET"] == {
        "secretKeyRef": {"name": "hook", "key": "webhook-secret"}
    }


def test_a_mirror_needs_only_a_url_its_keys_and_a_nats_password():
    release = Release(MIRROR)
    assert [name for name in release.env() if re.search("FLAGSMITH|POLL", name)] == [
        "FLAGCAST_FLAGSMITH_URL",
        "FLAGCAST_FLAGSMITH_KEYS_FILE",
    ]
    assert list(release.files().values()) == [("keys", "keys")]
    assert "SSE_AUTHENTICATION_TOKEN" not in release.text + release.notes
    assert release.all("Secret") == []
    assert "the test publishes nothing" in release.notes
    assert "API URL to https://<your public host>/api/v1/\n" in release.notes


@pytest.mark.parametrize(
    "upstream",
    [
        {"flagsmith": MIRROR["flagsmith"]},
        {"config": '[environments.a.upstream]\nkind = "flagsmith"'},
        UNLEASH,
        {"extraEnv": {"FLAGCAST_FLAGSMITH_URL": "http://flagsmith/api/v1/"}},
    ],
    ids=["values", "config", "unleash", "variable"],
)
def test_without_a_token_only_the_charts_nats_needs_a_password(upstream):
    with pytest.raises(CommandFailed, match="none; set nats.auth.existingSecret"):
        Release(upstream)
    for nats in [{"nats": MIRROR["nats"]}, EXTERNAL | {"auth": {}}]:
        assert "SSE_AUTHENTICATION_TOKEN" not in Release(upstream | nats).text


def test_adding_a_mirror_leaves_nats_running():
    mirrored = Release(MINIMAL | {"flagsmith": MIRROR["flagsmith"]})
    assert mirrored.pods()["nats"] == Release(MINIMAL).pods()["nats"]


def test_values_reused_from_a_chart_without_the_mirror_still_render():
    # Null takes a default away, as `helm upgrade --reuse-values` does with new ones.
    assert Release(MINIMAL | {"flagsmith": None}).text == Release(MINIMAL).text
    bare = MIRROR["flagsmith"] | {"existingSecretKey": None, "webhookSecret": None}
    assert Release(MIRROR | {"flagsmith": bare}).text == Release(MIRROR).text


def test_variables_arrive_as_they_were_written():
    env = Release(EVERYTHING).env()
    assert env["FLAGCAST_MAX_STREAMS"] == env["A_MILLION"] == "1000000"
    assert (env["A_SWITCH"], env["A_WORD"]) == ("true", 'say "no"')
    assert env["MOBILE_KEY"] == {"secretKeyRef": {"name": "keys", "key": "mobile"}}


def test_with_autoscaling_an_upgrade_leaves_the_replicas_alone():
    release = Release(EVERYTHING)
    deployment = release.one("Deployment")
    target = release.one("HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]
    assert "replicas" not in deployment["spec"]
    assert target["name"] == deployment["metadata"]["name"]


@pytest.mark.parametrize("values", [MINIMAL, EVERYTHING], ids=["plain", "tls"])
def test_the_service_monitor_finds_the_nodes_port(values):
    release = Release(values | {"serviceMonitor": {"enabled": True}})
    monitor = release.one("ServiceMonitor")["spec"]
    [service] = [
        service
        for service in release.all("Service")
        if monitor["selector"]["matchLabels"].items()
        <= service["metadata"]["labels"].items()
    ]
    [endpoint], [port] = monitor["endpoints"], service["spec"]["ports"]
    assert endpoint["port"] == port["name"]
    assert endpoint["scheme"] == ("https" if "tls" in values else "http")


def test_the_longest_release_name_gives_valid_and_distinct_names():
    objects = Release(EVERYTHING, name="a.b" + "c" * 50).objects
    names = [(manifest["kind"], manifest["metadata"]["name"]) for manifest in objects]
    assert len(set(names)) == len(names)
    for kind, name in names:
        assert re.fullmatch("[a-z][a-z0-9-]*[a-z0-9]", name)
        assert len(name) <= (52 if kind == "StatefulSet" else 63)


def test_the_notes_give_flagsmith_and_the_sdks_their_settings():
    notes = Release(EVERYTHING).notes
    flagsmith = yaml.safe_load(re.search(r"\n( +api:\n.*?)\n\n", notes, re.DOTALL)[1])
    assert flagsmith["api"] == {
        "extraEnv": {"SSE_SERVER_BASE_URL": "https://flagcast.flags.svc:443"},
        "extraEnvFromSecret": {
            "SSE_AUTHENTICATION_TOKEN": {
                "secretName": "publisher",
                "secretKey": "token",
            }
        },
    }
    assert re.search(r"eventSourceUrl +https://realtime.example.com/\n", notes)


def test_the_notes_lead_to_the_console_only_if_it_is_on():
    notes = Release(EVERYTHING).notes
    assert "port-forward --namespace flags service/flagcast 8088:443" in notes
    assert "https://localhost:8088/console" in notes
    assert re.search('get secret .* operators .*index .data "admin.token"', notes)
    assert "console" not in Release(MINIMAL).notes


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ({"auth": {}}, "either auth.existingSecret or auth.token"),
        ({"auth": {"token": "a", "existingSecret": "b"}}, "either auth.existingSecret"),
        ({"admin": {"token": "a", "existingSecret": "b"}}, "admin.token, not both"),
        ({"flagsmith": {"url": "http://a"}}, "set flagsmith.existingSecret"),
        ({"flagsmith": {"existingSecret": "a"}}, "set flagsmith.url"),
        (
            {"flagsmith": {"url": "a:8000", "existingSecret": "a"}},
            "flagsmith.url must start with",
        ),
        (
            {"unleash": {"url": "a:4242", "existingSecret": "a"}},
            "unleash.url must start with",
        ),
        ({"image": {"repository": "a:5000/b:1"}}, "move that to image.tag"),
        ({"nats": {"image": {"repository": "nats:2"}}}, "move that to nats.image.tag"),
        ({"flagsmith": {"identities": "remote"}}, "/flagsmith/identities"),
        ({"identityMemory": "lots"}, "/identityMemory"),
        ({"identityMemory": 65535}, "/identityMemory"),
        ({"identityMemory": "64KB"}, "identityMemory to a size of 64KiB or more"),
        ({"identityMemory": "1.2.3MiB"}, "identityMemory to a size of 64KiB or more"),
        ({"flagsmith": {"poll": "often"}}, "/flagsmith/poll"),
        ({"flagsmith": {"keys": "ser.a"}}, "'keys' not allowed"),
        (
            {
                "flagsmith": {"url": "https://A.com:443/api/v1", "existingSecret": "a"},
                "ingress": {"enabled": True, "hosts": ["a.com"]},
            },
            "on a.com, and poll itself",
        ),
        (
            {
                "flagsmith": {"url": "https://a.com/api/v1/", "existingSecret": "a"},
                "httpRoute": EVERYTHING["httpRoute"] | {"hostnames": ["a.com"]},
            },
            "on a.com, and poll itself",
        ),
        ({"replicas": 3}, "'replicas' not allowed"),
        ({"nats": {"storage": {"sise": "2Gi"}}}, "'sise' not allowed"),
        ({"service": {"type": "ExternalName"}}, "/service/type"),
        ({"service": {"loadBalancerSourceRanges": ["a"]}}, "needs service.type"),
        ({"unleash": {"url": "http://a"}}, "set unleash.existingSecret"),
        ({"unleash": {"fetchMode": "polling"}}, "set unleash.url"),
        ({"unleash": {"fetchMode": "often"}}, "/unleash/fetchMode"),
        (
            {
                "unleash": UNLEASH["unleash"] | {"poll": "1s"},
                "flagsmith": MIRROR["flagsmith"] | {"poll": "2s"},
            },
            "set only one of them",
        ),
        (
            {
                "unleash": {"url": "https://a.com/api/", "existingSecret": "a"},
                "ingress": {"enabled": True, "hosts": ["a.com"]},
            },
            "poll itself; .* set unleash.url",
        ),
        ({"streamReplicas": 5}, "lower streamReplicas"),
        ({"streamMaxBytes": "lots"}, "/streamMaxBytes"),
        ({"corsOrigins": ["app.example.com"]}, "/corsOrigins/0"),
        ({"externalNats": {"jsDomain": "hub"}}, "nats.enabled=false"),
        ({"extraVolumes": [{"name": "files"}]}, "another name"),
        (
            {"extraVolumeMounts": [{"name": "a", "mountPath": "/etc/flagcast/a"}]},
            "another mountPath",
        ),
        ({"ingress": {"paths": [{"path": "/a"}]}}, "pathType"),
        (
            {"streamReplicas": 1, "extraEnv": {"FLAGCAST_STREAM_REPLICAS": 3}},
            "FLAGCAST_STREAM_REPLICAS is set twice",
        ),
        ({"delivery": "both"}, "/delivery"),
        ({"heartbeatSeconds": "15s"}, "/heartbeatSeconds"),
        ({"streamName": "a.b"}, "/streamName"),
        ({"nats": {"replicaCount": 2}}, "/nats/replicaCount"),
        ({"nats": {"enabled": False}}, "either externalNats.url"),
        ({"externalNats": {"url": "nats://a"}}, "nats.enabled=false"),
        (EXTERNAL | {"externalNats": {"url": "nats://a:b@c"}}, "put it in a secret"),
        ({"ingress": {"enabled": True}}, "set ingress.hosts"),
        ({"httpRoute": {"enabled": True}}, "set httpRoute.parentRefs"),
        ({"autoscaling": {"enabled": True, "cpuPercent": 0}}, "cpuPercent or"),
        ({"autoscaling": {"enabled": True, "maxReplicas": 1}}, "raise autoscaling"),
        ({"extraEnv": {"FLAGCAST_DRAIN": "5m"}}, "FLAGCAST_DRAIN is set twice"),
    ],
)
def test_a_mistake_in_the_values_is_named(mistake, advice):
    with pytest.raises(CommandFailed, match=advice):
        Release(MINIMAL | mistake)


def test_each_example_in_the_manual_renders_and_has_an_effect():
    examples, plain = manual_values(), Release(MINIMAL).objects
    assert examples
    for example in examples:
        assert Release(MINIMAL | example).objects != plain


def test_the_chart_names_the_crates_version():
    crate = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]
    assert Release(MINIMAL).container("node")["image"] == f"flagcast:{crate['version']}"
