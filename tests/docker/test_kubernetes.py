"""The Kubernetes manifest. No cluster runs it, so it is held to the schema and to the Compose example that does run."""

import pytest
import yaml

from orchestrator.fleet.load import load_fleet
from tests.support.containers import TOP

EXAMPLE = TOP / "examples/sidecar"


@pytest.fixture
def manifest():
    resources = yaml.safe_load_all((EXAMPLE / "kubernetes.yaml").read_text())
    return {(resource["kind"], resource["metadata"]["name"]): resource for resource in resources}


@pytest.mark.parametrize("release", ["1.29", None], ids=["1.29", "the latest"])
def test_the_manifest_fits_the_schema_which_refuses_a_misspelt_key(manifest, release):
    import kubernetes_validate  # here, so that only one worker pays for it

    release = release or kubernetes_validate.utils.latest_version()
    for resource in manifest.values():
        kubernetes_validate.validate(resource, release, strict=True)
    brokers = manifest["StatefulSet", "mosquitto"]
    brokers["spec"]["template"]["spec"]["shareProcessNamespaces"] = True
    with pytest.raises(kubernetes_validate.ValidationError, match="shareProcessNamespaces"):
        kubernetes_validate.validate(brokers, release, strict=True)


def test_its_pods_are_laid_out_as_in_the_compose_example(manifest, tmp_path):
    services = yaml.safe_load((EXAMPLE / "docker-compose.yml").read_text())["services"]
    brokers = manifest["StatefulSet", "mosquitto"]["spec"]
    pod = brokers["template"]["spec"]
    (agent,), (broker,) = pod["initContainers"], pod["containers"]
    assert pod["shareProcessNamespace"]
    assert broker["args"] == services["fra-broker"]["command"]
    assert {variable["name"] for variable in agent["env"]} == services["fra-agent"]["environment"].keys()
    claims = [template["metadata"] for template in brokers["volumeClaimTemplates"]]
    volumes = {volume["name"] for volume in (*pod["volumes"], *claims)}
    for container in (agent, broker):
        mounts = {mount["mountPath"]: mount["name"] for mount in container["volumeMounts"]}
        assert mounts.keys() >= {volume.split(":")[1] for volume in services[f"fra-{container['name']}"]["volumes"]}
        assert set(mounts.values()) <= volumes

    (path := tmp_path / "fleet.yaml").write_text(manifest["ConfigMap", "bridgewright"]["data"]["fleet.yaml"])
    assert list(load_fleet(path).brokers) == [f"mosquitto-{number}" for number in range(brokers["replicas"])]
