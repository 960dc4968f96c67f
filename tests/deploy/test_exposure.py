"""What the Ingress and the HTTPRoute let through."""

import fnmatch
import re
import tomllib

import pytest
from chart import (
    EVERYTHING,
    EVERYTHING_MIRRORED,
    LONGEST_WAIT,
    UNLEASH,
    Release,
    routes,
)
from nats_servers import Server

PUBLIC = [re.sub(r"\{\w+\}", "key", route) for route in routes("client")]
MIRRORED = [
    route["path"].format(id=7) + end for route in routes("mirror") for end in ["", "/"]
]
UNLEASHED = [route["path"] + end for route in routes("unleash") for end in ["", "/"]]
PRIVATE = [
    variant
    for path in [
        "/metrics",
        "/readyz",
        "/health/mirrors",
        "/sse/environments/key/queue-change",
        "/sse/environments/stream/queue-change",
        "/sse/environments/key/reach",
        "/sse/environments/stream/reach",
        "/admin/environments",
        "/admin/environments/key/changes",
        "/admin/changes",
        "/console",
        "/stream/tail",
        "/stream/tail/events",
    ]
    for variant in [path, f"/{path}", f"{path}/", f"{path}//"]
]


def ingress_patterns(syntax, values=EVERYTHING):
    ingress = EVERYTHING["ingress"] | {"pathSyntax": syntax}
    rules = Release(values | {"ingress": ingress}).one("Ingress")["spec"]["rules"]
    return [path["path"] for rule in rules for path in rule["http"]["paths"]]


def gateway_rules(values=EVERYTHING):
    return Release(values).one("HTTPRoute")["spec"]["rules"]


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


@pytest.mark.parametrize(
    ("syntax", "reading"), [("regex", re.match), ("wildcard", wildcard)]
)
def test_only_with_an_upstream_does_the_ingress_pass_the_mirrors_routes(
    syntax, reading
):
    others = [
        "/api/v1/flags/1/",
        "/api/v1/flags/1/multivariate-options/2/",
        "/api/v2/analytics/",
        "/api/v1/identities/1/",
        "/api/v1/projects/",
        "/hooks",
    ]
    paths = PUBLIC + MIRRORED + PRIVATE + others
    assert passed(paths, ingress_patterns(syntax), reading) == PUBLIC
    mirrored = ingress_patterns(syntax, EVERYTHING_MIRRORED)
    assert passed(paths, mirrored, reading) == PUBLIC + MIRRORED


def test_only_with_an_upstream_does_a_gateway_pass_the_mirrors_requests():
    plain, rules = gateway_rules(), gateway_rules(EVERYTHING_MIRRORED)
    assert passed(MIRRORED, gateway_patterns(), re.match) == []
    assert rules[: len(plain)] == plain
    added = [match for rule in rules[len(plain) :] for match in rule["matches"]]
    exact = [match for match in added if match["path"]["type"] == "Exact"]
    options = {
        "type": "RegularExpression",
        "value": "/api/v1/flags/[^/]+/multivariate-options/?$",
    }
    assert [match for match in added if match not in exact] == [
        {"method": method, "path": options} for method in ["GET", "HEAD", "OPTIONS"]
    ]
    assert {(match["method"], match["path"]["value"]) for match in exact} == {
        (method, path + end)
        for path, methods in {
            "/api/v1/flags": "GET HEAD",
            "/api/v1/environment-document": "GET HEAD",
            "/api/v1/identities": "GET HEAD POST",
            "/api/v1/analytics/flags": "POST",
            "/api/v2/analytics/flags": "POST",
            "/api/v1/traits": "POST",
            "/api/v1/traits/bulk": "PUT",
            "/api/v1/traits/increment-value": "POST",
            "/api/v1/bulk-identities": "POST",
            "/hooks/flagsmith": "POST",
        }.items()
        for method in [*methods.split(), "OPTIONS"]
        for end in ["", "/"]
    }


def test_a_gateway_passes_unleashs_requests_within_its_limits():
    def requests(rules):
        matches = [match for rule in rules for match in rule["matches"]]
        return {(match["method"], *match["path"].values()) for match in matches}

    both = gateway_rules(EVERYTHING_MIRRORED | UNLEASH)
    assert requests(both) - requests(gateway_rules(EVERYTHING_MIRRORED)) == {
        (method, "Exact", f"/api/client/{name}{end}")
        for method, names in [
            ("GET", "features streaming"),
            ("POST", "register metrics"),
        ]
        for name in names.split()
        for end in ["", "/"]
    }
    # The limits of the Gateway API's first stable version.
    assert len(both) <= 16
    assert max(len(rule["matches"]) for rule in both) <= 8


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (UNLEASH, UNLEASHED),
        ({"extraEnv": {"FLAGCAST_UNLEASH_URL": "http://a/api/"}}, UNLEASHED),
        (EVERYTHING_MIRRORED, MIRRORED),
        (EVERYTHING_MIRRORED | UNLEASH, MIRRORED + UNLEASHED),
    ],
    ids=["unleash", "variable", "flagsmith", "both"],
)
def test_the_ingress_passes_only_the_routes_of_a_flag_api_that_is_mirrored(
    values, expected
):
    paths = MIRRORED + UNLEASHED + PRIVATE + ["/api/admin/projects", "/api/frontend"]
    for syntax, reading in [("regex", re.match), ("wildcard", wildcard)]:
        patterns = ingress_patterns(syntax, EVERYTHING | values)
        assert passed(paths, patterns, reading) == expected


@pytest.mark.parametrize(
    "config",
    [
        '[environments.a.upstream]\nkind = "flagsmith"',
        '[ environments . "a#b" . "upstream" ] # a\r\nkind = "flagsmith"\r\n',
        '[environments.a]\nupstream = { key = "}", kind = "flagsmith" }',
        "[environments.a]\n  upstream.kind = 'flagsmith'",
        'environments = { a = { keys = ["k"], upstream = { url = "http://a" } } }',
        '[environments.upstream.upstream]\nkind = "flagsmith"',
        '[environments.a.upstream]\r\nurl = "http://a"\r\n\r\nkind = "unleash" # a',
        '[environments.a]\nupstream = { headers = { a = "b" }, kind = "unleash" }',
        "[environments.a]\nupstream.url = 'a'\nupstream.kind = 'unleash'",
        '[environments.a.upstream]\nkind = "unleash"\n[environments.a.evaluator]\nkind = "flagsmith"',
        '[environments.a.upstream]\nkind = "flagsmith"\n[environments.a.evaluator]\nkind = "unleash"',
        '[environments.a.upstream]\nkind = "unleash"\n[environments.b.upstream]\nkind = "flagsmith"',
        '[environments.unleash.upstream]\nkind = "flagsmith" # kind = "unleash"',
        '# [environments.a.upstream]\n# kind = "flagsmith"',
        '[environments.upstream]\nkeys = ["upstream"]',
        '[environments."upstream".evaluator]\nkind = "flagsmith"',
        '[environments."a.upstream"]\nkeys = ["k", "upstream"]',
        '[environments]\nupstream = { evaluator = { kind = "flagsmith" } }',
        '[[sources]]\nkind = "relay"\nurl = "http://a.upstream.url=/"',
        'a = """\n[environments.a.upstream]\n"""',
    ],
)
def test_the_chart_finds_an_upstream_in_the_config_where_a_toml_parser_does(config):
    environments = tomllib.loads(config).get("environments", {}).values()
    upstreams = [one["upstream"] for one in environments if "upstream" in one]
    kinds = {upstream.get("kind", "flagsmith") for upstream in upstreams}
    expected = MIRRORED * ("flagsmith" in kinds) + UNLEASHED * ("unleash" in kinds)
    patterns = ingress_patterns("regex", EVERYTHING | {"config": config})
    assert passed(MIRRORED + UNLEASHED, patterns, re.match) == expected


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


def test_each_mirror_route_is_one_that_a_node_serves(
    spawn, start_node, flagsmith, tmp_path
):
    nats = Server(tmp_path / "nats").start(spawn)
    secret = {"FLAGCAST_FLAGSMITH_WEBHOOK_SECRET": "secret"}
    _, node = start_node(nats.url, **flagsmith.variables(), **secret)
    node.serves_banner("old")
    assert {node.status(path, "DELETE") for path in MIRRORED} == {405}


@pytest.mark.parametrize("heartbeat", [1, 15, 120])
def test_a_stream_and_a_waiting_request_outlast_the_timeouts(heartbeat):
    ingress = Release(EVERYTHING | {"heartbeatSeconds": heartbeat}).one("Ingress")
    nginx = {
        name.removeprefix("nginx.ingress.kubernetes.io/"): value
        for name, value in ingress["metadata"]["annotations"].items()
    }
    assert int(nginx["proxy-read-timeout"]) >= 2 * heartbeat
    assert int(nginx["proxy-read-timeout"]) > LONGEST_WAIT
    assert (nginx["proxy-buffering"], nginx["use-regex"]) == ("off", "true")
    assert {rule["timeouts"]["request"] for rule in gateway_rules()} == {"0s"}
