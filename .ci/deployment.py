"""Starts the binary as the rendered manifests would, and has Prometheus scrape it.

Only the mounts' paths and the addresses differ from a pod's.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import yaml

T = TypeVar("T")
ANY_PORT = "127.0.0.1:0"
PATIENCE_SECONDS = 240
# The overlay for GPUs must start on a machine that has none.
NO_GPU_NEEDED = {"POST__GPU__FALLBACK": "true"}
# A proxy from the environment cannot reach loopback.
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def get(address: str, path: str) -> str:
    with HTTP.open(f"http://{address}{path}", timeout=PATIENCE_SECONDS) as reply:
        return str(reply.read().decode())


def wait_for(what: str, look: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := look()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return found


class Process:
    def __init__(self, child: subprocess.Popen[bytes], log: Path) -> None:
        self.child, self.log = child, log

    def logged(self, pattern: str) -> re.Match[str]:
        def look() -> re.Match[str] | None:
            assert self.child.poll() is None, self.log.read_text()
            return re.search(pattern, self.log.read_text())

        return wait_for(pattern, look)


@contextmanager
def running(command: list[str], **variables: str) -> Iterator[Process]:
    with tempfile.NamedTemporaryFile() as log:
        child = subprocess.Popen(
            command, stderr=log, env=os.environ | variables | NO_GPU_NEEDED
        )
        try:
            yield Process(child, Path(log.name))
        finally:
            child.kill()
            child.wait()


def read_manifests(path: Path) -> dict[str, Any]:
    return {item["kind"]: item for item in yaml.safe_load_all(path.read_text())}


def make_credentials(folder: Path) -> dict[str, dict[str, str]]:
    """Runs the manual's own commands, and returns the Secrets that it makes of them."""
    manual = Path("docs/deploy.md").read_text().replace("\\\n", "")
    for command in re.findall(r"^(?:openssl|printf) .*", manual, re.MULTILINE):
        subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True)
    secrets = {
        "post-runtime-tls": {"tls.crt": "tls.crt", "tls.key": "tls.key"},
        "post-runtime-tokens": {"tokens": "clinic.token"},
    }
    return {
        secret: {key: (folder / name).read_text() for key, name in names.items()}
        for secret, names in secrets.items()
    }


def mount(manifests: dict[str, Any], root: Path) -> list[str]:
    """Lays the pod's volumes out under `root`, and returns its arguments."""
    pod = manifests["Deployment"]["spec"]["template"]["spec"]
    container, settings = pod["containers"][0], manifests["ConfigMap"]
    sources = make_credentials(root) | {settings["metadata"]["name"]: settings["data"]}
    volumes = {volume["name"]: volume for volume in pod["volumes"]}

    def move(text: str) -> str:
        return text.replace("/etc/post-runtime", f"{root}/etc/post-runtime")

    for point in container["volumeMounts"]:
        volume = volumes[point["name"]]
        if "emptyDir" in volume:
            continue
        source = (
            volume["secret"]["secretName"]
            if "secret" in volume
            else volume["configMap"]["name"]
        )
        folder = Path(f"{root}{point['mountPath']}")
        folder.mkdir(parents=True)
        for name, text in sources[source].items():
            (folder / name).write_text(move(text))

    config = tomllib.loads(settings["data"]["server.toml"])
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert config["server"]["listen"] == f"0.0.0.0:{ports['post']}"
    assert config["metrics"]["listen"] == f"0.0.0.0:{ports['metrics']}"
    pause = int(container["lifecycle"]["preStop"]["exec"]["command"][1])
    assert (
        pod["terminationGracePeriodSeconds"] > pause + config["limits"]["drain_seconds"]
    )
    return [move(argument) for argument in container["args"]]


def check_scraping(metrics: str, root: Path, ask: Callable[[], None]) -> None:
    config = yaml.safe_load(Path("deploy/monitoring/prometheus.yaml").read_text())
    config["rule_files"] = [str(Path("deploy/monitoring/rules.yaml").resolve())]
    target = {"static_configs": [{"targets": [metrics]}], "scrape_interval": "1s"}
    config["scrape_configs"] = [{"job_name": "post-runtime"} | target]
    (root / "prometheus.yaml").write_text(yaml.safe_dump(config))
    flags = [
        f"--config.file={root}/prometheus.yaml",
        f"--storage.tsdb.path={root}/data",
    ]
    with running(["prometheus", f"--web.listen-address={ANY_PORT}", *flags]) as process:
        address = process.logged(r'"Listening on" address=(\S+)')[1]
        process.logged("Server is ready")

        def query(expression: str) -> Any:
            path = "/api/v1/query?" + urllib.parse.urlencode({"query": expression})
            return json.loads(get(address, path))["data"]["result"]

        completed = 'post_requests_total{outcome="completed"}'
        wait_for("a scrape", lambda: query(f"{completed} == 0"))
        ask()
        wait_for("the request to be counted", lambda: query(f"{completed} == 1"))
        dashboard = json.loads(Path("deploy/monitoring/dashboard.json").read_text())
        for panel in dashboard["panels"]:
            for series in panel["targets"]:
                assert query(series["expr"].replace("$__rate_interval", "5m")), series
    text = get(metrics, "/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    manual = Path("docs/deploy.md").read_text()
    for name in re.findall(r"# TYPE (\w+)", text):
        assert name.startswith("post_") and f"`{name}`" in manual, name


def check_overlay(
    binary: str, manifests: dict[str, Any], root: Path, scrape: bool
) -> None:
    with running(
        [binary, *mount(manifests, root)],
        POST__SERVER__LISTEN=ANY_PORT,
        POST__METRICS__LISTEN=ANY_PORT,
        POST__ACCESS__QUOTA_FILE=str(root / "quota.json"),
    ) as server:
        metrics = server.logged(r"metrics on ([\d.:]+)")[1]
        port = server.logged(r"listening on \S+:(\d+)\n")[1]
        container = manifests["Deployment"]["spec"]["template"]["spec"]["containers"][0]
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
            assert container[probe]["httpGet"]["port"] == "metrics"
            get(metrics, container[probe]["httpGet"]["path"])

        def ask() -> None:
            flags = f"--role client --connect localhost:{port} --tls-ca {root}/tls.crt --token-file {root}/clinic.token --draft-length 0 --max-tokens 1"
            command = [binary, *flags.split(), "--prompt", "The United States of"]
            assert subprocess.check_output(command, text=True) == " America\n"

        if scrape:
            check_scraping(metrics, root, ask)
        server.child.terminate()
        assert server.child.wait(PATIENCE_SECONDS) == 0


def check_shared_cache(manifests: dict[str, Any]) -> None:
    claim = {"claimName": manifests["PersistentVolumeClaim"]["metadata"]["name"]}
    volumes = manifests["Deployment"]["spec"]["template"]["spec"]["volumes"]
    assert {"name": "cache", "persistentVolumeClaim": claim} in volumes


def main(binary: str, rendered: Path) -> None:
    rules = yaml.safe_load(Path("deploy/monitoring/rules.yaml").read_text())
    assert read_manifests(rendered / "operator.yaml")["PrometheusRule"]["spec"] == rules
    check_shared_cache(read_manifests(rendered / "operator.yaml"))
    for overlay in ["cpu", "gpu"]:
        manifests = read_manifests(rendered / f"{overlay}.yaml")
        with tempfile.TemporaryDirectory() as root:
            check_overlay(binary, manifests, Path(root), scrape=overlay == "cpu")
        print(f"the {overlay} overlay starts, answers its probes and drains")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
