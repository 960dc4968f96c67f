"""What the Ingress and the HTTPRoute let through."""

import fnmatch
import re

import pytest
import yaml
from chart import CHART, EVERYTHING, Release
from nats_servers import Server

ROUTES = yaml.safe_load((CHART / "files/client-routes.yaml").read_text())
PUBLIC = [re.sub(r"\{\w+\}", "key", route) for route in ROUTES]
PRIVATE = [
    variant
    for path in [
        "/metrics",
        "/readyz",
        "/sse/environments/key/queue-change",
        "/sse/environments/stream/queue-change",
        "/console",
        "/stream/tail",
        "/stream/tail/events",
    ]
    for variant in [path, f"/{path}", f"{path}/", f"{path}//"]
]


def ingress_patterns(syntax):
    ingress = EVERYTHING["ingress"] | {"pathSyntax": syntax}
    rules = Release(EVERYTHING | {"ingress": ingress}).one("Ingress")["spec"]["rules"]
    return [path["path"] for rule in rules for path in rule["http"]["paths"]]


def gateway_rules():
    return Release(EVERYTHING).one("HTTPRoute")["spec"]["rules"]


def gateway_patterns(kinds=("Exact", "PathPrefix", "RegularExpression")):
    """The matches of these kinds, each as a regular expression."""
    matches = [match for rule in gateway_rules() for match in rule["matches"]]
    assert {match["method"] for match in matches} == {"GET", "HEAD", "OPTIONS"}
    endings = {"Exact": "$", "PathPrefix": "(/.*)?$", "RegularExpression": ""}
    paths = [match["path"] for match in matches if match["path"]["type"] in kinds]
    return [path["value"] + endings[path["type"]] for path in paths]


def passed(paths, patterns, matches):
    return [path for path in paths if any(matches(rule, path) for rule in patterns)]


def wildcard(pattern, path):
    return fnmatch.fnmatchcase(path, pattern)


def prefix(pattern, path):
    return path.startswith(pattern)


def test_client_routes_pass():
    assert passed(PUBLIC, ingress_patterns("regex"), re.fullmatch) == PUBLIC
    assert passed(PUBLIC, ingress_patterns("wildcard"), wildcard) == PUBLIC
    assert passed(PUBLIC, gateway_patterns(), re.fullmatch) == PUBLIC


def test_private_routes_stay_closed_even_if_a_controller_reads_paths_another_way():
    regexes = ingress_patterns("regex") + gateway_patterns()
    for reading in [re.search, wildcard, prefix]:
        assert passed(PRIVATE, regexes, reading) == []
    assert passed(PRIVATE, ingress_patterns("wildcard"), wildcard) == []


def test_on_the_flag_apis_host_only_the_streams_are_taken():
    streams = ["/api/v1/flags/events", "/v1/stream/production", "/stream/flags"]
    others = [
        "/",
        "/api/v1/flags/",
        "/api/v1/flags/events-page",
        "/ofrep/v1/evaluate/flags",
        "/v1/client/production/flags",
        "/v1/streams",
    ]
    for patterns, reading in [
        (ingress_patterns("regex"), re.match),
        (ingress_patterns("wildcard"), wildcard),
        # Only these two kinds are sure to outrank the flag API's prefix.
        (gateway_patterns(["Exact", "PathPrefix"]), re.match),
    ]:
        assert passed(streams + others, patterns, reading) == streams


def test_nothing_else_leads_in():
    release = Release(EVERYTHING)
    assert "defaultBackend" not in release.one("Ingress")["spec"]
    assert all(rule["matches"] for rule in gateway_rules())
    for service in release.all("Service"):
        assert service["spec"].get("type", "ClusterIP") == "ClusterIP"


def test_each_client_route_is_one_that_a_node_serves_and_takes_no_post(
    spawn, start_node, tmp_path
):
    _, node = start_node(Server(tmp_path / "nats").start(spawn).url)
    assert {node.status(path, "POST") for path in PUBLIC} == {405}


@pytest.mark.parametrize("heartbeat", [15, 120])
def test_a_stream_outlasts_the_timeouts(heartbeat):
    ingress = Release(EVERYTHING | {"heartbeatSeconds": heartbeat}).one("Ingress")
    nginx = {
        name.removeprefix("nginx.ingress.kubernetes.io/"): value
        for name, value in ingress["metadata"]["annotations"].items()
    }
    assert int(nginx["proxy-read-timeout"]) >= 2 * heartbeat
    assert (nginx["proxy-buffering"], nginx["use-regex"]) == ("off", "true")
    assert {rule["timeouts"]["request"] for rule in gateway_rules()} == {"0s"}
