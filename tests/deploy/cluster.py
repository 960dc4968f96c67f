"""A real Kubernetes control plane on loopback. It has no kubelet, so pods stay Pending."""

import json
import os
import secrets

import yaml
from processes import CommandFailed, eventually, free_address, run

CONTROLLERS = "deployment,replicaset,statefulset,serviceaccount,garbagecollector"


class Cluster:
    def __init__(self, spawn, folder):
        store, peer, api = (free_address() for _ in range(3))
        token, key, kubeconfig = secrets.token_hex(), folder / "key", folder / "config"
        # Nothing of the user's own reaches the commands, least of all their cluster.
        self.env = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "KUBECONFIG": str(kubeconfig),
        }
        run("openssl", "genrsa", "-out", key, "2048")
        (folder / "tokens").write_text(f"{token},admin,1,system:masters\n")
        server = {
            "server": f"https://{api}",
            "certificate-authority": f"{folder}/certificates/apiserver.crt",
        }
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [
                {"name": "test", "context": {"cluster": "test", "user": "test"}}
            ],
            "current-context": "test",
        }
        kubeconfig.touch(0o600)
        kubeconfig.write_text(yaml.safe_dump(config))

        spawn(
            [
                "etcd",
                f"--data-dir={folder}/etcd",
                f"--listen-client-urls=http://{store}",
                f"--advertise-client-urls=http://{store}",
                f"--listen-peer-urls=http://{peer}",
                f"--initial-advertise-peer-urls=http://{peer}",
                f"--initial-cluster=default=http://{peer}",
            ]
        )
        spawn(
            [
                "kube-apiserver",
                f"--etcd-servers=http://{store}",
                "--bind-address=127.0.0.1",
                "--advertise-address=127.0.0.1",
                f"--secure-port={api.split(':')[1]}",
                "--endpoint-reconciler-type=none",
                f"--cert-dir={folder}/certificates",
                f"--token-auth-file={folder}/tokens",
                "--authorization-mode=RBAC",
                "--service-cluster-ip-range=10.96.0.0/24",
                f"--service-account-key-file={key}",
                f"--service-account-signing-key-file={key}",
                f"--service-account-issuer=https://{api}",
            ]
        )
        eventually(self.is_ready, "the API server", seconds=120)
        spawn(
            [
                "kube-controller-manager",
                f"--kubeconfig={kubeconfig}",
                f"--controllers={CONTROLLERS}",
                "--secure-port=0",
                "--leader-elect=false",
                f"--service-account-private-key-file={key}",
            ]
        )

    def run(self, *command, **options):
        return run(*command, env=self.env, timeout=120, **options)

    def is_ready(self):
        try:
            return self.run("kubectl", "get", "--raw=/readyz") == "ok"
        except CommandFailed:
            return False


class Namespace:
    """A new namespace that enforces the restricted Pod Security Standard."""

    def __init__(self, cluster):
        self.cluster, self.name = cluster, f"flags-{secrets.token_hex(4)}"
        self.kubectl("create", "namespace", self.name)
        label = "pod-security.kubernetes.io/enforce=restricted"
        self.kubectl("label", "namespace", self.name, label)
        eventually(lambda: self.get("serviceaccounts"), "the default account")

    def kubectl(self, *arguments, **options):
        namespace = f"--namespace={self.name}"
        return self.cluster.run("kubectl", namespace, *arguments, **options)

    def helm(self, version, *arguments, values=None):
        command = [f"helm{version}", *arguments, f"--namespace={self.name}"]
        if values is None:
            return self.cluster.run(*command)
        return self.cluster.run(*command, "--values=-", input=yaml.safe_dump(values))

    def get(self, kinds, *options):
        return json.loads(self.kubectl("get", kinds, "--output=json", *options))[
            "items"
        ]
