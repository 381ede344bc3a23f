"""The values that documents hold: their parsers, and pydantic types built on those."""

import ipaddress
import math
import re
from collections.abc import Callable
from contextlib import suppress
from numbers import Integral, Real
from typing import Annotated

from pydantic import PlainValidator, ValidationError, WithJsonSchema

from geminet.errors import InputError, quoted
from geminet.network.classes import COLORS, DSCPS
from geminet.network.topology import Node, node_id
from geminet.network.units import SMALLEST_CAPACITY, parse_rate

SMALLEST_METRIC, LARGEST_METRIC = 1e-30, 1e30
LONGEST_DELAY_MS = 100_000
LARGEST_PORT = 0xFFFFFF00  # OpenFlow reserves the numbers above it.
LARGEST_DPID = 2**64 - 1
MPLS_LABELS = range(16, 2**20)  # Those below are reserved.

_MILLISECONDS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "ns": 1e-6}
_DECIMAL = re.compile(r"0|[1-9][0-9]{0,19}")
_HEXADECIMAL_DPID = re.compile(r"0x[0-9a-f]{1,16}|(?:[0-9a-f]{2}:){7}[0-9a-f]{2}", re.IGNORECASE)
_DSCP_NAMES = (
    {"BE": 0, "DF": 0, "LE": 1, "VA": 44, "EF": 46}
    | {f"CS{rank}": 8 * rank for rank in range(8)}
    | {f"AF{rank}{drop}": 8 * rank + 2 * drop for rank in range(1, 5) for drop in range(1, 4)}
)
_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "an object",
    "list_type": "a list",
    "model_attributes_type": "an object",
    "model_type": "an object",
    "string_type": "text",
}


def parse_capacity(value: object) -> float:
    """A link's capacity in bit/s. 0 means that the link is down."""
    capacity = parse_rate(value)
    if 0 < capacity < SMALLEST_CAPACITY:
        raise InputError(f"must be 0 or at least {SMALLEST_CAPACITY:g}, not {quoted(value)}")
    return capacity


def _number_or_nan(value: object) -> float:
    if isinstance(value, str | Real) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            return float(value)
    return math.nan


def parse_delay(value: object) -> float:
    if not 0 <= (delay := _number_or_nan(value)) <= LONGEST_DELAY_MS:
        raise InputError(f"must be from 0 to {LONGEST_DELAY_MS:,} ms, not {quoted(value)}")
    return delay


def delay_ms(number: str, unit: str) -> float:
    if unit.lower() not in _MILLISECONDS:
        raise InputError(f"the unit {quoted(unit)} is not one of s, ms, us and ns")
    try:
        value = float(number) * _MILLISECONDS[unit.lower()]
    except ValueError:
        return parse_delay(number)
    return parse_delay(value)


def parse_metric(value: object) -> float:
    metric = _number_or_nan(value)
    if not SMALLEST_METRIC <= metric <= LARGEST_METRIC:
        raise InputError(
            f"must be a positive number from {SMALLEST_METRIC:g} to {LARGEST_METRIC:g}, "
            f"not {quoted(value)}"
        )
    return metric


def _degrees(limit: int) -> Callable[[object], float | None]:
    """A parser of coordinates, which drops senseless ones: they are only for display."""
    return lambda value: number if abs(number := _number_or_nan(value)) <= limit else None


parse_latitude, parse_longitude = _degrees(90), _degrees(180)


def placed_node(name: str, longitude: str, latitude: str, label: str | None = None) -> Node:
    """A node with coordinates, unless they are no place on Earth, or (0, 0), which means none."""
    try:
        east, north = float(longitude), float(latitude)
    except ValueError:
        east = north = 0.0
    if (east or north) and abs(east) <= 180 and abs(north) <= 90:
        return Node(node_id(name), label=label, latitude=north, longitude=east)
    return Node(node_id(name), label=label)


def parse_label(value: object) -> str | None:
    with suppress(InputError):
        return node_id(value).strip() or None
    return None


def parse_port(value: object) -> int:
    port = _whole_number(value)
    if port is None or not 1 <= port <= LARGEST_PORT:
        raise InputError(f"must be a port number from 1 to {LARGEST_PORT}, not {quoted(value)}")
    return port


def _within(numbers: range, what: str) -> Callable[[object], int]:
    def parse(value: object) -> int:
        if (number := _whole_number(value)) is None or number not in numbers:
            raise InputError(
                f"must be {what} from {numbers[0]} to {numbers[-1]:,}, not {quoted(value)}"
            )
        return number

    return parse


def parse_dscp(value: object) -> int:
    named = _DSCP_NAMES.get(value.upper()) if isinstance(value, str) else None
    if (number := _whole_number(value) if named is None else named) is None or number not in DSCPS:
        raise InputError(
            f'must be from 0 to {DSCPS[-1]}, or a name such as "EF" or "AF41", not {quoted(value)}'
        )
    return number


def parse_router_id(value: object) -> str:
    if isinstance(value, str):
        with suppress(ValueError):
            if int(address := ipaddress.IPv4Address(value.strip())):
                return str(address)
    raise InputError(f'must be an IPv4 address such as "10.0.0.1", not {quoted(value)}')


def parse_dpid(value: object) -> int:
    """A switch's datapath id. Text is hexadecimal only where it says so."""
    if isinstance(value, str) and _HEXADECIMAL_DPID.fullmatch(value):
        return int(value.replace(":", ""), 16)
    # Switches print their ids as 16 hexadecimal digits, which must not pass for decimal.
    dpid = None if isinstance(value, str) and len(value) == 16 else _whole_number(value)
    if dpid is None or not 0 <= dpid <= LARGEST_DPID:
        raise InputError(
            f'must be a whole number of up to 64 bits, or text such as "0x1a", not {quoted(value)}'
        )
    return dpid


def parse_prefix(value: object) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    if isinstance(value, str) and "%" not in value:
        try:
            given = ipaddress.ip_interface(value.strip())
        except ValueError:
            pass
        else:
            if given.ip != given.network.network_address:
                raise InputError(
                    f"{quoted(value)} has host bits set; did you mean {given.network}?"
                )
            return given.network
    raise InputError(f'must be an IP prefix such as "10.0.1.0/24", not {quoted(value)}')


def parse_address(value: object) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """The unicast IP address of one interface."""
    if isinstance(value, str) and "%" not in value:
        with suppress(ValueError):
            address = ipaddress.ip_address(value.strip())
            if not (address.is_multicast or address.is_unspecified or address.is_loopback):
                return address
    raise InputError(f'must be a unicast IP address such as "10.0.1.1", not {quoted(value)}')


def _parse_group_name(value: object) -> str:
    try:
        return node_id(value)
    except InputError:
        raise InputError(f"must be a name or a number, not {quoted(value)}") from None


def _whole_number(value: object) -> int | None:
    if isinstance(value, str):
        return int(value) if _DECIMAL.fullmatch(value) else None
    if isinstance(value, float):
        # Beyond 2**53, a float may already have lost the number's last digits.
        return int(value) if value.is_integer() and abs(value) < 2**53 else None
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) else None


def input_error(error: ValidationError) -> InputError:
    """The first fault that pydantic found, with a field such as `edges[3].capacity`."""
    first = error.errors(include_url=False)[0]
    steps = list(first["loc"])
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        reason = cause.reason
        steps += [cause.field] if cause.field else []
    elif first["type"] == "missing":
        reason = "is missing"
    elif first["type"] == "extra_forbidden":
        reason, steps = f"has an unknown key {quoted(steps[-1])}", steps[:-1]
    elif first["type"] in _EXPECTED:
        reason = f"must be {_EXPECTED[first['type']]}, not {quoted(first['input'])}"
    else:
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
    field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)
    return InputError(reason, field.removeprefix("."))


def _number_or_text(description: str, example: object) -> WithJsonSchema:
    kinds = [{"type": "number"}, {"type": "string"}]
    return WithJsonSchema({"anyOf": kinds, "description": description, "examples": [example]})


NodeId = Annotated[
    str, PlainValidator(node_id), _number_or_text('7, 7.0 and "7" name the same node.', "ams")
]
GroupName = Annotated[
    str, PlainValidator(_parse_group_name), _number_or_text("A shared-risk group.", "rhine-duct")
]
Rate = Annotated[
    float, PlainValidator(parse_rate), _number_or_text("In bit/s, or text with a unit.", "4Gbps")
]
Capacity = Annotated[
    float,
    PlainValidator(parse_capacity),
    _number_or_text("In bit/s, or text with a unit. 0 means down.", "100Gbps"),
]
Metric = Annotated[
    float, PlainValidator(parse_metric), _number_or_text("A positive length for routing.", 10)
]
Delay = Annotated[float, PlainValidator(parse_delay), _number_or_text("One way, in ms.", 4.5)]
DisplayName = Annotated[
    str | None, PlainValidator(parse_label), _number_or_text("A name to show.", "Amsterdam")
]
Latitude = Annotated[
    float | None, PlainValidator(parse_latitude), _number_or_text("Degrees.", 52.4)
]
Longitude = Annotated[
    float | None, PlainValidator(parse_longitude), _number_or_text("Degrees.", 4.9)
]
Dpid = Annotated[
    int, PlainValidator(parse_dpid), _number_or_text('An OpenFlow datapath id: 26 or "0x1a".', 1)
]
Port = Annotated[
    int,
    PlainValidator(parse_port),
    WithJsonSchema({"type": "integer", "minimum": 1, "maximum": LARGEST_PORT}),
]
IpPrefix = Annotated[
    ipaddress.IPv4Network | ipaddress.IPv6Network,
    PlainValidator(parse_prefix),
    WithJsonSchema({"type": "string", "examples": ["10.0.1.0/24"]}),
]
IpAddress = Annotated[
    ipaddress.IPv4Address | ipaddress.IPv6Address,
    PlainValidator(parse_address),
    WithJsonSchema({"type": "string", "examples": ["10.0.1.1"]}),
]
RouterId = Annotated[
    str,
    PlainValidator(parse_router_id),
    WithJsonSchema({"type": "string", "examples": ["10.0.0.1"]}),
]
MplsLabel = Annotated[
    int,
    PlainValidator(_within(MPLS_LABELS, "an absolute label")),
    WithJsonSchema({"type": "integer", "minimum": MPLS_LABELS[0], "maximum": MPLS_LABELS[-1]}),
]
LabelDepth = Annotated[
    int,
    PlainValidator(_within(range(256), "a number of labels")),
    WithJsonSchema({"type": "integer", "minimum": 0, "maximum": 255}),
]
Dscp = Annotated[
    int, PlainValidator(parse_dscp), _number_or_text('From 0 to 63, or a name such as "EF".', 46)
]
Color = Annotated[
    int,
    PlainValidator(_within(COLORS, "a whole number")),
    WithJsonSchema({"type": "integer", "minimum": COLORS[0], "maximum": COLORS[-1]}),
]
