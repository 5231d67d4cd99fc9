import re
import sys
import tomllib
from importlib.metadata import version

import kubernetes_validate
import pytest
import yaml

from driftline.service.daemon import STOP_SECONDS
from support.commands import driftline


@pytest.fixture(scope="module")
def manifests(deploy):
    loaded = (yaml.safe_load(path.read_text()) for path in (deploy / "kubernetes").iterdir())
    return {manifest["kind"]: manifest for manifest in loaded}


@pytest.mark.parametrize("release", ["1.31", "1.37"])
def test_manifests_match_the_kubernetes_schemas(manifests, release):
    for manifest in manifests.values():
        kubernetes_validate.validate(manifest, release, strict=True)
    misspelt = manifests["Service"] | {"spec": {"clusterIp": "None"}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, release, strict=True)


def test_the_pod_is_unprivileged_and_fits_the_daemon(manifests, deploy):
    template = manifests["Deployment"]["spec"]["template"]
    pod, (container,) = template["spec"], template["spec"]["containers"]
    assert pod["terminationGracePeriodSeconds"] > STOP_SECONDS
    assert f"USER {pod['securityContext']['runAsUser']}:" in (deploy / "Dockerfile").read_text()
    assert pod["securityContext"]["runAsNonRoot"]
    assert container["securityContext"] == {
        "readOnlyRootFilesystem": True,
        "allowPrivilegeEscalation": False,
        "capabilities": {"drop": ["ALL"]},
    }
    assert container["image"] == f"driftline:{version('driftline')}"
    paths = [container[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "liveness", "readiness")]
    assert paths == ["/healthz", "/healthz", "/readyz"]
    labels = template["metadata"]["labels"]
    assert manifests["Service"]["spec"]["selector"] == labels
    assert manifests["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"] == labels


def test_the_configs_pass_check_and_can_be_probed(manifests, deploy, tmp_path):
    (tmp_path / "driftline.toml").write_text(manifests["ConfigMap"]["data"]["driftline.toml"])
    for config in (deploy / "driftline.toml", tmp_path / "driftline.toml"):
        driftline("check", config)
        assert tomllib.loads(config.read_text())["http"] == {"host": "0.0.0.0"}


def test_compose_matches_its_schema_and_stays_on_loopback(deploy, tool):
    path = deploy / "compose/compose.yaml"
    tool(sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", path)
    compose = yaml.safe_load(path.read_text())
    for service in compose["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        for source in (volume.split(":")[0] for volume in service.get("volumes", ())):
            assert source in compose["volumes"] or (path.parent / source).exists()
    assert int(compose["services"]["driftline"]["stop_grace_period"].removesuffix("s")) > STOP_SECONDS


def test_the_build_context_holds_what_the_dockerfile_copies(deploy):
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", (deploy / "Dockerfile").read_text(), re.MULTILINE)
    sources = " ".join(copies).split()
    assert sources == re.findall(r"^!(.+)", (deploy.parent / ".dockerignore").read_text(), re.MULTILINE)
    assert all((deploy.parent / source).exists() for source in sources)


def test_systemd_accepts_the_unit_and_rates_it_hardened(deploy, tool, tmp_path):
    text = (deploy / "systemd/driftline.service").read_text()
    assert int(re.search(r"TimeoutStopSec=(\d+)", text)[1]) > STOP_SECONDS
    unit = tmp_path / "driftline.service"
    # `verify` wants the program to exist, and only warns of a misspelt setting.
    unit.write_text(text.replace("/opt/driftline/bin/driftline", sys.executable))
    assert unit.name not in tool("systemd-analyze", "verify", unit)
    tool("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
