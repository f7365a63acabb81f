"""Brokers whose whole config a test writes."""

import contextlib

from bridges.access import Access, Endpoint
from bridges.drivers.local.processes import user_name
from bridges.files import read_directory, read_file
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.reaching import try_login
from tests.support.containers import TOP
from tests.support.rig import eventually
from tests.support.secure import password_line

APP = password_line("app", "secret")
ON_A, ON_B, PASSWORDS = "listener {a} 127.0.0.1\n", "listener {b} 127.0.0.1\n", "password_file {home}/passwords\n"


async def start(rig, version, main, **included):
    """{a} and {b} are ports, {lib} has the plugins of 2.1, and {home} has `passwords`, `acl` and `conf.d`."""
    await rig.add("a", version, start=False)
    broker = rig.brokers["a"]
    plugins = next((TOP / ".tools/2.1").glob("root/usr/lib/*/mosquitto"), None)
    words = {"a": broker.address.port, "b": rig.sandbox.free_address().port, "home": broker.home, "lib": plugins}
    for name, text in {"passwords": APP, "acl": "user app\ntopic #\n"}.items():
        (broker.home / name).write_text(text)
    broker.config.write_text(f"user {user_name()}\n" + main.format(**words))
    for name, text in included.items():
        (broker.include_dir / f"{name}.conf").write_text(text.format(**words))
    await broker.start()
    await eventually(lambda: "running" in broker.log.read_text(), "the end of its start")
    return broker, config_of(broker), words


def config_of(broker):
    return BrokerConfig.read(broker.config, broker.home, read_file, read_directory)


async def admits(address, *login, **tls):
    with contextlib.suppress(MqttError):
        await try_login(Endpoint(address, Access(*login, **tls)))
        return True
    return False
