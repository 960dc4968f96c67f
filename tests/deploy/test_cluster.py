"""The chart on a real Kubernetes API server, in a restricted namespace."""

import shutil

import pytest
import yaml
from chart import (
    CHART,
    EVERYTHING,
    EVERYTHING_MIRRORED,
    EXTERNAL,
    FITTED,
    MINIMAL,
    UNLEASH,
)
from cluster import Cluster, Namespace
from processes import ROOT, CommandFailed, eventually, processes_in, run

# The oldest chart that an upgrade must work from.
RELEASED = "68b96bc"
KINDS = (
    "deployments,statefulsets,replicasets,pods,services,configmaps,secrets,ingresses,"
    "serviceaccounts,networkpolicies,poddisruptionbudgets,horizontalpodautoscalers"
)
# The cluster has no custom resources, and no priority class of ours.
BUILT_IN = {
    "httpRoute": {},
    "serviceMonitor": {},
    "prometheusRule": {},
    "priorityClassName": "",
}

both_helms = pytest.mark.parametrize("helm", [3, 4])


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with processes_in(folder) as spawn:
        yield Cluster(spawn, folder)


@pytest.fixture(scope="module")
def released_chart(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    archive = folder / "chart.tar"
    run("git", "archive", "--output", archive, RELEASED, "charts/flagcast", cwd=ROOT)
    run("tar", "-xf", archive, cwd=folder)
    return folder / "charts/flagcast"


@pytest.fixture
def namespace(cluster):
    return Namespace(cluster)


def admits_every_pod(namespace, helm):
    """Waits for a pod from each workload's current template, and tries the test's pod."""

    def traits(pod):
        [container] = pod["spec"]["containers"]
        return pod["metadata"]["annotations"]["checksum/config"], container["env"]

    workloads = namespace.get("deployments,statefulsets")
    assert len(workloads) == 2
    for workload in workloads:
        wanted = traits(workload["spec"]["template"])
        eventually(
            lambda wanted=wanted: wanted in map(traits, namespace.get("pods")),
            f"a pod of {workload['metadata']['name']}",
        )
    hook = namespace.helm(helm, "get", "hooks", "flagcast")
    created = namespace.kubectl("create", "--dry-run=server", "-f-", input=hook)
    assert "-test created" in created


def uninstall_leaves_only_the_volumes(namespace, helm, servers):
    namespace.helm(helm, "uninstall", "flagcast")
    eventually(
        lambda: (
            [found["metadata"]["name"] for found in namespace.get(KINDS)] == ["default"]
        ),
        "only the default account to be left",
    )
    assert len(namespace.get("persistentvolumeclaims")) == servers


def test_the_namespace_refuses_a_pod_that_is_not_confined(namespace):
    with pytest.raises(CommandFailed, match='violates PodSecurity "restricted'):
        namespace.kubectl("run", "plain", "--image=flagcast")


@both_helms
def test_the_chart_installs_with_every_option_and_uninstalls(namespace, helm):
    values = EVERYTHING_MIRRORED | {"unleash": UNLEASH["unleash"]} | FITTED | BUILT_IN
    namespace.helm(helm, "install", "flagcast", CHART, values=values)
    admits_every_pod(namespace, helm)
    eventually(lambda: len(namespace.get("pods")) >= 6, "five servers and a node")
    uninstall_leaves_only_the_volumes(namespace, helm, servers=5)


@pytest.mark.parametrize(
    ("helm", "reuse"), [(3, True), (4, True), (4, False)], ids=["3", "4", "4-afresh"]
)
def test_the_released_chart_upgrades_in_place(namespace, released_chart, helm, reuse):
    values = MINIMAL | {
        "ingress": {"enabled": True, "hosts": ["realtime.example.com"]},
        "extraEnv": {"FLAGCAST_STREAM_REPLICAS": 1, "FLAGCAST_POLL": "2s"},
    }
    namespace.helm(helm, "install", "flagcast", released_chart, values=values)
    eventually(lambda: len(namespace.get("pods")) == 5, "three servers and two nodes")

    def lasting():
        kinds = "deployments,statefulsets,services,ingresses,persistentvolumeclaims"
        secret = namespace.get("secrets", "--field-selector=type=Opaque")[0]["data"]
        [ingress] = namespace.get("ingresses")
        identities = [found["metadata"]["uid"] for found in namespace.get(kinds)]
        return identities, secret, ingress["spec"]

    before = lasting()
    upgrade = ["upgrade", "flagcast", CHART]
    if reuse:
        namespace.helm(helm, *upgrade, "--reuse-values")
    else:
        namespace.helm(helm, *upgrade, values=values)
    admits_every_pod(namespace, helm)
    assert lasting() == before

    # New values can then be added one by one, though the others stay absent.
    added = UNLEASH | {
        "nats": {"admin": {"existingSecret": "nats"}},
        "commonLabels": {"team": "flags"},
        "serviceAccount": {"create": True},
    }
    namespace.helm(helm, *upgrade, "--reuse-values", values=added)
    admits_every_pod(namespace, helm)
    uninstall_leaves_only_the_volumes(namespace, helm, servers=3)


@pytest.mark.parametrize("values", [EVERYTHING, EXTERNAL], ids=["all", "external"])
def test_the_released_defaults_render_what_todays_do(released_chart, tmp_path, values):
    """As with --reuse-values, but also for the custom resources that the cluster lacks."""
    reused = shutil.copytree(CHART, tmp_path / "flagcast")
    shutil.copy(released_chart / "values.yaml", reused)
    command = ["helm4", "template", "flagcast", "--values=-"]
    text = yaml.safe_dump(values)
    assert run(*command, reused, input=text) == run(*command, CHART, input=text)


def test_an_upgrade_cannot_resize_the_volumes(namespace):
    namespace.helm(4, "install", "flagcast", CHART, values=MINIMAL)
    upgrade = ["upgrade", "flagcast", CHART, "--reuse-values"]
    larger = {"nats": {"storage": {"size": "2Gi"}}}
    with pytest.raises(CommandFailed, match="updates to statefulset spec"):
        namespace.helm(4, *upgrade, values=larger)

    # The runbook's way round it.
    namespace.kubectl("delete", "statefulset", "flagcast-nats", "--cascade=orphan")
    namespace.helm(4, *upgrade, values=larger)
    [servers] = namespace.get("statefulsets")
    [claim] = servers["spec"]["volumeClaimTemplates"]
    assert claim["spec"]["resources"]["requests"] == {"storage": "2Gi"}
