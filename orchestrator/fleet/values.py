"""The kinds of value in a fleet file. Each validator's message is the fix that the user is shown."""

import re
import shlex
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)

from bridges.address import Address
from bridges.connection import BROKER_NAME
from bridges.mosquitto.version import Version
from bridges.topics import filters

MQTT_PORT = 1883


def _name(text: str) -> str:
    if not re.fullmatch(BROKER_NAME, text):
        raise ValueError("a broker's name has up to 63 letters, digits, dots, dashes and underscores")
    return text


def _label(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("give the data center a name, on one line")
    return text.strip()


def _filter(text: str) -> str:
    if fault := filters.fault(text):
        raise ValueError(fault)
    if filters.split_shared(text)[0] is not None:
        raise ValueError("leave out $share/<group>/, which only a subscription can have")
    if filters.stays_local(text):
        raise ValueError(f"{text.partition('/')[0]} never leaves a broker; remove the filter")
    return text


@lru_cache(maxsize=4_096)  # many brokers list the same ones
def _subscription(text: str) -> str:
    if fault := filters.fault(filters.split_shared(text)[1]):
        raise ValueError(fault)
    return text


def _version(value: Any) -> Version:
    if not (found := re.fullmatch(r"2\.(\d{1,2})(\.\d+)?", str(value))):
        raise ValueError('write "2.0" or "2.1"; older brokers are not supported')
    return Version(2, int(found[1]))


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise ValueError("write one path")
    return Path((info.context or {}).get("directory", ""), value)


Name = Annotated[str, AfterValidator(_name)]
Datacenter = Annotated[str, AfterValidator(_label)]
Filter = Annotated[str, AfterValidator(_filter)]
Subscription = Annotated[str, AfterValidator(_subscription)]
FleetPath = Annotated[Path, PlainValidator(_path, json_schema_input_type=str), PlainSerializer(str)]
BrokerAddress = Annotated[
    Address,
    PlainValidator(lambda value: Address.parse(str(value), MQTT_PORT), json_schema_input_type=str),
    PlainSerializer(str),
]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Command = Annotated[
    tuple[str, ...],
    BeforeValidator(
        lambda value: shlex.split(value) if isinstance(value, str) else value, json_schema_input_type=str | list[str]
    ),
]
ListenAddress = Annotated[
    Address, PlainValidator(lambda value: Address.parse(str(value)), json_schema_input_type=str), PlainSerializer(str)
]
BrokerVersion = Annotated[Version, PlainValidator(_version, json_schema_input_type=str | float), PlainSerializer(str)]


class Section(BaseModel):
    """The docstring below a field is what editors and the manual say of that key."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)
