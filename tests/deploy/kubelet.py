"""Runs a release's pods as processes. Only addresses and paths are changed."""

import base64
import re
import tempfile
from pathlib import Path

from clients import Endpoint
from processes import BINARY, free_address, replaced


class Kubelet:
    def __init__(self, release, spawn, folder, secrets=None):
        self.release, self.spawn, self.folder = release, spawn, folder
        self.secrets = dict(secrets or {})
        self.addresses = {}

    def secret(self, name, key):
        for secret in self.release.all("Secret"):
            if secret["metadata"]["name"] == name:
                return base64.b64decode(secret["data"][key]).decode()
        return self.secrets[name][key]

    def address(self, pod, port):
        if (pod, port) not in self.addresses:
            self.addresses[pod, port] = free_address()
        return self.addresses[pod, port]

    def resolve(self, text, pod):
        """Maps what the pod listens on, and the names that the release's Services give."""

        def target(match):
            *server, service, port = filter(None, match.groups())
            [spec] = [
                candidate["spec"]
                for candidate in self.release.all("Service")
                if candidate["metadata"]["name"] == service
            ]
            [entry] = [entry for entry in spec["ports"] if entry["port"] == int(port)]
            if server:
                assert service == self.release.one("StatefulSet")["spec"]["serviceName"]
                return self.address(server[0], int(port))
            return self.address("node-0", self.port("node", entry["targetPort"]))

        text = re.sub(
            r"(?:^|0\.0\.0\.0):(\d+)", lambda m: self.address(pod, int(m[1])), text
        )
        return re.sub(r"(?:([\w-]+)\.)?([\w-]+)\.flags\.svc:(\d+)", target, text)

    def port(self, component, name):
        ports = self.release.container(component)["ports"]
        return next(port["containerPort"] for port in ports if port["name"] == name)

    def volume(self, component, name):
        """The volume's files. One that the pod does not list comes from a claim."""
        volumes = self.release.pods()[component]["spec"].get("volumes", [])
        volume = next((volume for volume in volumes if volume["name"] == name), {})
        if "configMap" in volume:
            config = self.release.one("ConfigMap", component)
            assert config["metadata"]["name"] == volume["configMap"]["name"]
            return config["data"]
        return {
            item["path"]: self.secret(source["secret"]["name"], item["key"])
            for source in volume.get("projected", {}).get("sources", [])
            for item in source["secret"]["items"]
        }

    def paths(self, component, pod):
        mounts = self.release.container(component).get("volumeMounts", [])
        return {m["mountPath"]: self.folder / pod / m["name"] for m in mounts}

    def sync_volumes(self, component, pod):
        """As the kubelet does it: each file is a link through ..data, which is swapped."""
        paths = self.paths(component, pod)
        for folder in paths.values():
            folder.mkdir(parents=True, exist_ok=True)
            if not (files := self.volume(component, folder.name)):
                continue
            version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
            for name, text in files.items():
                if "-----BEGIN" not in text:
                    text = replaced(self.resolve(text, pod), paths)
                (version / name).write_text(text)
                if not (folder / name).is_symlink():
                    (folder / name).symlink_to(f"..data/{name}")
            (folder / "..data_tmp").symlink_to(version.name)
            (folder / "..data_tmp").replace(folder / "..data")

    def start(self, component, pod):
        container = self.release.container(component)
        self.sync_volumes(component, pod)

        def localised(text):
            return replaced(self.resolve(text, pod), self.paths(component, pod))

        env = {}
        for name, value in self.release.env(component).items():
            if isinstance(value, str):
                # As in Kubernetes, a variable sees only those before it.
                earlier = {f"$({other})": text for other, text in env.items()}
                env[name] = replaced(localised(value), earlier)
            elif "secretKeyRef" in value:
                env[name] = self.secret(**value["secretKeyRef"])
            else:
                assert value["fieldRef"]["fieldPath"] == "metadata.name"
                env[name] = pod
        words = container.get("command", []) + container["args"]
        entrypoint = [] if "command" in container else [BINARY]
        return self.spawn(entrypoint + [localised(word) for word in words], env)

    def pass_probes(self, component, pod, tls=None):
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
            get = self.release.container(component)[probe]["httpGet"]
            address = self.address(pod, self.port(component, get["port"]))
            endpoint = Endpoint(address, tls=get.get("scheme") == "HTTPS" and tls)
            endpoint.becomes_healthy(get["path"])

    def start_nats(self):
        """Returns each server's process, by the name of its pod."""
        servers = self.release.one("StatefulSet")
        name, count = servers["metadata"]["name"], servers["spec"]["replicas"]
        pods = [f"{name}-{index}" for index in range(count)]
        processes = {pod: self.start("nats", pod) for pod in pods}
        for pod in pods:
            self.pass_probes("nats", pod)
        return processes

    def start_node(self, index=0, tls=None):
        pod = f"node-{index}"
        process = self.start("node", pod)
        self.pass_probes("node", pod, tls)
        address = self.address(pod, self.port("node", "http"))
        token = process.env.get("SSE_AUTHENTICATION_TOKEN", "").strip()
        return process, Endpoint(address, token, tls)
