import pytest

from tests.support.containers import Engine, Images, need_docker


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    need_docker()
    images = Images(tmp_path_factory.mktemp("apt"))
    yield images
    images.remove()


@pytest.fixture
def engine(images, rig, version):
    with Engine(*images.stand_ins(f"mosquitto-{version}"), rig) as engine:
        yield engine
