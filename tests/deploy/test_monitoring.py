"""The alert rules and the dashboard."""

import json
import re
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml
from chart import CHART, EXTERNAL, MINIMAL, Release
from clients import Endpoint, assert_delivers, next_message
from nats_servers import Server
from processes import ROOT, eventually, free_address, replaced, run

ALERTS = CHART / "files/alerts.yaml"
ALERT_TESTS = Path(__file__).with_name("alerts.yaml")
[GROUP] = yaml.safe_load(ALERTS.read_text())["groups"]
NAMES = [rule["alert"] for rule in GROUP["rules"]]
NATS_ALERTS = CHART / "files/nats-alerts.yaml"
[NATS_GROUP] = yaml.safe_load(NATS_ALERTS.read_text())["groups"]
ALL_NAMES = NAMES + [rule["alert"] for rule in NATS_GROUP["rules"]]
DASHBOARD = json.loads((CHART / "files/dashboard.json").read_text())


def rendered_rules(values=None, **options):
    values = MINIMAL | {"prometheusRule": {"enabled": True, **options}} | (values or {})
    return Release(values, name="live").one("PrometheusRule")["spec"]


def by_name(spec):
    return {rule["alert"]: rule for group in spec["groups"] for rule in group["rules"]}


def test_each_alert_fires_and_holds_back_as_its_cases_say():
    assert "SUCCESS" in run("promtool", "check", "rules", ALERTS, NATS_ALERTS)
    assert "SUCCESS" in run("promtool", "test", "rules", ALERT_TESTS)


def test_each_alert_has_a_case_a_runbook_entry_and_a_switch():
    cases = yaml.safe_load(ALERT_TESTS.read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    for fires in [True, False]:
        named = {c["alertname"] for c in checks if ("exp_alerts" in c) == fires}
        assert named == set(ALL_NAMES)
    runbook = (ROOT / "docs/runbook.md").read_text()
    assert re.findall(r"^## (Flagcast\w+)$", runbook, re.MULTILINE) == ALL_NAMES
    for name in ALL_NAMES:
        assert by_name(rendered_rules(without=[name])).keys() == set(ALL_NAMES) - {name}


def test_the_alerts_for_nats_watch_the_charts_own_and_no_other():
    assert list(by_name(rendered_rules(EXTERNAL))) == NAMES
    release = Release(MINIMAL | {"prometheusRule": {"enabled": True}}, name="live")
    rules, servers = (
        by_name(release.one("PrometheusRule")["spec"]),
        release.one("StatefulSet"),
    )
    name = servers["metadata"]["name"]
    [claim] = servers["spec"]["volumeClaimTemplates"]
    for alert, selector in {
        "FlagcastNatsServerDown": f'statefulset="{name}"',
        "FlagcastNatsVolumeFilling": f'persistentvolumeclaim=~"{claim["metadata"]["name"]}-{name}-[0-9]+"',
    }.items():
        found = re.findall("{(.*?)}", rules[alert]["expr"])
        assert found == [f'namespace="flags", {selector}'] * 2


def test_each_alert_links_to_the_runbook_and_carries_the_routing_labels():
    url = "https://example.com/runbook"
    rules = by_name(rendered_rules(runbookUrl=url, alertLabels={"team": "a"}, job="j"))
    assert list(rules) == ALL_NAMES
    assert 'job="j"' in rules["FlagcastDown"]["expr"]
    for name, rule in rules.items():
        assert rule["annotations"]["runbook_url"] == f"{url}#{name.lower()}"
        assert rule["labels"].pop("severity") in ["warning", "critical"]
        assert rule["labels"] == {"team": "a", "namespace": "flags"}


@pytest.mark.parametrize(
    ("monitored", "job", "fires"),
    [(False, "other", False), (False, "live-flagcast", True), (True, "other", True)],
)
def test_without_the_service_monitor_nodes_are_down_only_if_they_were_scraped(
    tmp_path, monitored, job, fires
):
    rules = rendered_rules({"serviceMonitor": {"enabled": monitored}})
    down = by_name(rules)["FlagcastDown"]
    alert = {"exp_labels": down["labels"], "exp_annotations": down["annotations"]}
    case = {
        "interval": "1m",
        "input_series": [
            {"series": f'up{{job="{job}", namespace="flags"}}', "values": "1 1 stale"}
        ],
        "alert_rule_test": [
            {
                "alertname": "FlagcastDown",
                "eval_time": "20m",
                "exp_alerts": [alert] if fires else [],
            }
        ],
    }
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(rules))
    cases = tmp_path / "cases.yaml"
    cases.write_text(yaml.safe_dump({"rule_files": ["rules.yaml"], "tests": [case]}))
    assert "SUCCESS" in run("promtool", "test", "rules", cases)


def test_the_charts_rules_watch_only_their_own_release(tmp_path):
    rules = rendered_rules()
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(rules))
    checked = run("promtool", "check", "rules", tmp_path / "rules.yaml")
    assert f"{len(ALL_NAMES)} rules found" in checked
    for rule in rules["groups"][0]["rules"]:
        for selector in re.findall(
            r"\b(?:flagcast_\w+|process_\w+|up)({.*?})?", rule["expr"]
        ):
            assert selector.startswith('{job="live-flagcast", namespace="flags"')


@pytest.mark.parametrize(("spread", "bound"), [(0, 2.5), (2, 5), (12, 15), (13, 60)])
def test_a_spread_does_not_count_as_slow(spread, bound):
    rules = by_name(rendered_rules({"spreadSeconds": spread}))
    slow = rules["FlagcastSlowDelivery"]["expr"]
    pattern = re.search('le=~"(.*?)"', slow)[1]
    assert re.fullmatch(pattern, str(bound))
    assert re.fullmatch(pattern, str(float(bound)))


def test_the_chart_ships_the_dashboard_as_it_is():
    config = Release(MINIMAL | {"dashboard": {"enabled": True}}).one(
        "ConfigMap", "node"
    )
    assert json.loads(config["data"]["flagcast.json"]) == DASHBOARD
    assert config["metadata"]["labels"]["grafana_dashboard"] == "1"


def start_prometheus(spawn, node, tmp_path):
    """Returns a way to query it."""
    prometheus = Endpoint(free_address())
    config = {
        "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": [
            {"job_name": "flagcast", "static_configs": [{"targets": [node.address]}]}
        ],
    }
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(config))
    spawn(
        [
            "prometheus",
            f"--config.file={tmp_path}/prometheus.yaml",
            f"--storage.tsdb.path={tmp_path}/series",
            f"--web.listen-address={prometheus.address}",
        ]
    )
    prometheus.becomes_healthy("/-/ready")

    def query(text):
        reply = prometheus.json("/api/v1/query?" + urlencode({"query": text}))
        assert reply["status"] == "success", (text, reply)
        return [
            found for found in reply["data"]["result"] if found["value"][1] != "NaN"
        ]

    return query


def test_a_real_prometheus_sees_a_failure_from_before_its_first_scrape(
    spawn, start_node, flagsmith, tmp_path
):
    flagsmith.status = 500
    nats = Server(tmp_path / "nats").start(spawn)
    _, node = start_node(nats.url, **flagsmith.variables())
    key = {"X-Environment-Key": flagsmith.server_key}
    with node.send("GET", "/api/v1/flags/", headers=key) as response:
        assert response.status == 503
    query = start_prometheus(spawn, node, tmp_path)
    firing = 'ALERTS{alertname="FlagcastMirrorRefetchesFailed", alertstate="firing"}'
    eventually(lambda: query(firing), "the alert")


def test_a_real_prometheus_answers_every_query_and_sees_an_outage(
    spawn, start_node, peer, flagsmith, tmp_path
):
    nats = Server(tmp_path / "nats").start(spawn)
    file = tmp_path / "flagcast.toml"
    file.write_text(peer.evaluator() + peer.webhook())
    _, node = start_node(nats.url, FLAGCAST_CONFIG=str(file), **flagsmith.variables())
    query = start_prometheus(spawn, node, tmp_path)

    def alerts():
        return {found["metric"]["alertname"] for found in query("ALERTS")}

    eventually(lambda: query("flagcast_webhook_tries_total"), "the first scrape")
    with node.stream() as stream, node.values() as values:
        next_message(values, "snapshot")
        # It alters none of the WebSocket client's values, and still counts as on time.
        assert_delivers(node, stream)
        eventually(
            lambda: query('flagcast_delivery_seconds_bucket{le="2.5"} == 2'), "both"
        )
        grafana = {
            "$job": "flagcast",
            "$namespace": ".*",
            "$__rate_interval": "5m",
            "$__range": "3h",
        }
        panels = DASHBOARD["panels"]
        queries = [target["expr"] for panel in panels for target in panel["targets"]]
        # A rule that names a metric wrongly would just never fire.
        for rule in GROUP["rules"]:
            queries += re.findall(r"\w+{.*?}", rule["expr"])
        for text in queries:
            eventually(lambda text=text: query(replaced(text, grafana)), text)
        eventually(lambda: not alerts(), "a healthy node to raise no alert")

        peer.status = 500
        assert_delivers(node, stream)
        relay = f'kind = "relay", url = "{peer.url}", environments = ["other"]'
        file.write_text(f"sources = [{{ {relay} }}]{file.read_text()}")
        peers = {"FlagcastSourceDown", "FlagcastWebhookGaveUp", "FlagcastEvaluatorDown"}
        eventually(lambda: alerts() == peers, "the failing peer's alerts")

        flagsmith.server_key = "ser.second"
        eventually(lambda: "FlagcastMirrorKeyRefused" in alerts(), "the key's alert")

        nats.process.kill()
        assert node.publish(1) == 503
        expected = {"FlagcastStoreUnreachable", "FlagcastChangesRefused"}
        eventually(lambda: expected <= alerts(), "the outage's alerts")
