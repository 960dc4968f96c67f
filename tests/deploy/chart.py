"""Renders the chart, and holds the sets of values that the tests share."""

import json
import re

import yaml
from processes import ROOT, run

CHART = ROOT / "charts/flagcast"
TOKEN = "s3cret-token"
# In seconds: for the latest copy, a turn, the flag API's answer, and the latest copy again.
LONGEST_WAIT = 40

MINIMAL = {"auth": {"token": TOKEN}}
EVERYTHING = {
    "auth": {"existingSecret": "publisher", "existingSecretKey": "token"},
    "admin": {"existingSecret": "operators", "existingSecretKey": "admin.token"},
    "image": {"repository": "example.com/flagcast", "digest": "sha256:" + "0" * 64},
    "imagePullSecrets": [{"name": "registry"}],
    "streamName": "staging",
    "maxStreams": 1_000_000,
    "spreadSeconds": 10,
    "config": '[environments.a]\nkeys = ["env:MOBILE_KEY"]\n',
    "extraEnv": {"A_MILLION": 1_000_000, "A_SWITCH": True, "A_WORD": 'say "no"'},
    "extraEnvFromSecret": {"MOBILE_KEY": {"secretName": "keys", "secretKey": "mobile"}},
    "tls": {"existingSecret": "certificate", "serverName": "localhost"},
    "service": {"port": 443, "annotations": {"a": "b"}},
    "podLabels": {"team": "flags"},
    "podAnnotations": {"a": "b"},
    "nodeSelector": {"pool": "edge"},
    "tolerations": [{"key": "edge", "operator": "Exists"}],
    "priorityClassName": "high",
    "podDisruptionBudget": {"maxUnavailable": "25%"},
    "autoscaling": {"enabled": True, "streamsPerNode": 1_000_000},
    "ingress": {
        "enabled": True,
        "className": "nginx",
        "hosts": ["realtime.example.com", "*.example.org"],
        "tls": [{"secretName": "public", "hosts": ["realtime.example.com"]}],
    },
    "httpRoute": {
        "enabled": True,
        "parentRefs": [{"name": "public", "namespace": "gateways"}],
        "hostnames": ["realtime.example.com"],
    },
    "networkPolicy": {
        "enabled": True,
        "from": [{"namespaceSelector": {"matchLabels": {"role": "ingress"}}}],
    },
    "serviceMonitor": {"enabled": True, "labels": {"release": "monitoring"}},
    "prometheusRule": {"enabled": True, "labels": {"release": "monitoring"}},
    "dashboard": {"enabled": True},
    "nats": {
        "replicaCount": 5,
        "auth": {"existingSecret": "nats"},
        "syncInterval": "2m",
        "storage": {"className": "fast"},
        "topologySpreadConstraints": [
            {"topologyKey": "zone", "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule"}
        ],
    },
}
EXTERNAL = MINIMAL | {
    "nats": {"enabled": False},
    "externalNats": {
        "url": "tls://nats.example.com:4222",
        "creds": {"existingSecret": "nats-user"},
        "ca": {"existingSecret": "nats-ca"},
        "clientCertificate": {"existingSecret": "nats-client"},
    },
}
SMALLEST = MINIMAL | {
    "replicaCount": 1,
    "shutdown": {"pauseSeconds": 0, "drainSeconds": 0},
    "podDisruptionBudget": {"enabled": False},
    "networkPolicy": {"enabled": True},
    "nats": {"replicaCount": 1},
}
MIRROR = {
    "flagsmith": {"url": "http://flagsmith:8000/api/v1/", "existingSecret": "keys"},
    "nats": {"replicaCount": 1, "auth": {"existingSecret": "nats"}},
}
EVERYTHING_MIRRORED = EVERYTHING | {
    "flagsmith": MIRROR["flagsmith"]
    | {
        "existingSecretKey": "server",
        "identities": "local",
        "poll": "500ms",
        "webhookSecret": {"existingSecret": "hook"},
    }
}
UNLEASH = {"unleash": {"url": "http://unleash:4242/api/", "existingSecret": "unleash"}}
# What fits the chart to a cluster's rules.
FITTED = {
    "nameOverride": "realtime",
    "commonLabels": {"owner": "platform", "app.kubernetes.io/name": "other"},
    "serviceAccount": {"create": True, "annotations": {"role": "a"}},
    "service": {"type": "LoadBalancer", "loadBalancerSourceRanges": ["10.0.0.0/8"]},
    "extraVolumes": [{"name": "ca", "configMap": {"name": "private-ca"}}],
    "extraVolumeMounts": [{"name": "ca", "mountPath": "/etc/private-ca"}],
    "extraObjects": [
        {
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": {"name": "{{ .Release.Name }}-object"},
        },
        "apiVersion: v1\nkind: ConfigMap\nmetadata:\n  name: {{ .Release.Name }}-text",
    ],
    "test": {"podLabels": {"mesh": "off"}, "podAnnotations": {"inject": "off"}},
    "serviceMonitor": {
        "enabled": True,
        "relabelings": [{"action": "labeldrop", "regex": "container"}],
        "metricRelabelings": [{"action": "labeldrop", "regex": "endpoint"}],
    },
}
VALUES = {
    "fitted": EVERYTHING_MIRRORED | UNLEASH | FITTED,
    "mirror": MIRROR,
    "everything-mirrored": EVERYTHING_MIRRORED,
    "minimal": MINIMAL,
    "everything": EVERYTHING,
    "external": EXTERNAL,
    "smallest": SMALLEST,
}


def routes(kind):
    """The client routes, Flagsmith's (which are named mirror) or Unleash's."""
    return yaml.safe_load((CHART / f"files/{kind}-routes.yaml").read_text())


def manual_values():
    """Each example of values in docs/deploying.md."""
    manual = (ROOT / "docs/deploying.md").read_text()
    blocks = re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL)
    return [yaml.safe_load(block) for block in blocks]


def helm(version, values, *arguments):
    """What Helm 3 or 4 prints for the chart with these values."""
    command = [f"helm{version}", *arguments, CHART, "--namespace=flags", "--values=-"]
    return run(*command, input=yaml.safe_dump(values), timeout=60)


def objects_in(text):
    return [manifest for manifest in yaml.safe_load_all(text) if manifest]


class Release:
    def __init__(self, values, name="flagcast"):
        # Unlike `helm template`, a dry run renders the notes too.
        dry_run = ["install", "--dry-run=client", "--output=json", name]
        release = json.loads(helm(4, values, *dry_run))
        hooks = [hook["manifest"] for hook in release["hooks"]]
        self.text = "\n---\n".join([release["manifest"], *hooks])
        self.notes = release["info"]["notes"]
        self.objects = objects_in(self.text)

    def all(self, kind, component=None):
        label = "app.kubernetes.io/component"
        return [
            manifest
            for manifest in self.objects
            if manifest["kind"] == kind
            and component in (None, manifest["metadata"].get("labels", {}).get(label))
        ]

    def one(self, kind, component=None):
        [manifest] = self.all(kind, component)
        return manifest

    def pods(self):
        """Each kind of pod, by component."""
        pods = {"node": self.one("Deployment")["spec"]["template"]}
        for servers in self.all("StatefulSet"):
            pods["nats"] = servers["spec"]["template"]
        return pods | {"test": self.one("Pod")}

    def container(self, component):
        [container] = self.pods()[component]["spec"]["containers"]
        return container

    def env(self, component="node"):
        return {
            variable["name"]: variable.get("value", variable.get("valueFrom"))
            for variable in self.container(component).get("env", [])
        }

    def files(self):
        """For each file of a node, its secret and the key in it."""
        [volume] = self.pods()["node"]["spec"]["volumes"]
        return {
            f"/etc/flagcast/{item['path']}": (source["secret"]["name"], item["key"])
            for source in volume["projected"]["sources"]
            for item in source["secret"]["items"]
        }

    def selected(self, labels):
        """The components whose pods have these labels."""
        return {
            component
            for component, pod in self.pods().items()
            if labels.items() <= pod["metadata"]["labels"].items()
        }
