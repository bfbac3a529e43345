"""Samples as MQTT messages: the topics, the two forms of payload, and their limits."""

import json
import re
import reprlib
from codecs import BOM_UTF8
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk

ROOT = "streampsd/"
DATA = "streampsd/data/"
EVENTS = "streampsd/events/"
PSD = "streampsd/psd/"
WHITENED = "streampsd/whitened/"

MOST_BYTES = 16 * 2**20
MOST_SAMPLES = 2**21
MOST_HEADER_BYTES = 2**16
MOST_BRACKETS = 64
"""A message may hold this many arrays and objects. This bounds its nesting too."""
MOST_CHANNEL_CHARACTERS = 200
LEAST_RATE_HZ, MOST_RATE_HZ = 1e-6, 1e7
MOST_SECONDS = 1e10

_CURES = {
    "size": "send fewer samples in each message",
    "nesting": 'say where each axis is, as in message = { values = { x = "samples[*][0]" } }',
    "json": "send JSON in UTF-8, or a line of JSON and then the raw samples",
    "time": 'send unix_start, or name the stamp in message = { time = "FIELD" }; '
    'if there is none, set time = "arrival"',
    "rate": "send sample_rate, or set message = { sample_rate = HZ }",
    "dtype": 'put the type of the samples in the header, as in "dtype": "<f4"',
    "samples": 'send a list named samples, or say where they are: message = { values = "FIELD" }, '
    'or values = ["x", "y", "z"] for several axes',
    "channel": "publish under a shorter name of printable characters",
    "overflow": "publish at QoS 1, so that the broker keeps what must wait",
}
REASONS = tuple(_CURES)
"""The reasons for skipping a message. They are metric labels, so they never change."""

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_JSON = json.JSONDecoder(parse_int=float)
_DTYPE = re.compile(r"[<>|=]?(f[248]|[iu][1248])|float(16|32|64)|u?int(8|16|32|64)")


class Rejected(InputError):
    """A message cannot be used. Its text is the cause, and `cure` says what to do about it."""

    def __init__(self, reason: str, detail: str, cure: str = "") -> None:
        super().__init__(detail)
        self.reason, self.cure = reason, cure or _CURES[reason]


def topic(prefix: str, name: str) -> str:
    """A topic cannot hold MQTT's wildcards, so they are written %2B and %23."""
    escaped = re.sub("%(?=2B|23|25)", "%25", name)
    return prefix + escaped.replace("+", "%2B").replace("#", "%23")


def channel_of(data_topic: str, prefix: str = DATA) -> str:
    escaped = data_topic[len(prefix) :]
    return re.sub("%(2B|23|25)", lambda code: chr(int(code[1], 16)), escaped)


def check_channel(channel: str) -> None:
    if not 0 < len(channel) <= MOST_CHANNEL_CHARACTERS or not channel.isprintable():
        raise Rejected(
            "channel",
            f"a channel's name is 1 to {MOST_CHANNEL_CHARACTERS} printable characters, "
            f"not {shown(channel)}",
        )


def encode(chunk: Chunk) -> bytes:
    """Writes the binary form. Raises Rejected for a chunk that `decode` would refuse."""
    header = {
        "gps_start": float(chunk.gps_start),
        "sample_rate": float(chunk.sample_rate),
        "dtype": chunk.samples.dtype.str,
    }
    if not chunk.observing:
        header["observing"] = False
    payload = json.dumps(header).encode() + b"\n" + chunk.samples.tobytes()
    decode(chunk.channel, payload)
    return payload


def decode(channel: str, payload: bytes) -> Chunk:
    """Reads either form. Raises Rejected, and nothing else, whatever the bytes are."""
    check_channel(channel)
    check_size(payload)
    fields, raw = split(payload)
    samples = _listed(fields) if raw is None else raw
    observing = fields.get("observing", True)
    if observing not in (True, False):
        detail = f"observing must be true or false, not {shown(observing)}"
        raise Rejected("json", detail, "send it as true or false, or leave it out")
    rate = sample_rate("sample_rate", _field(fields, "sample_rate", "rate"))
    return checked(Chunk(channel, _start(fields), rate, samples, bool(observing)))


def check_size(payload: bytes) -> None:
    if len(payload) > MOST_BYTES:
        raise Rejected("size", f"the message is over the limit of {MOST_BYTES} bytes")


def checked(chunk: Chunk) -> Chunk:
    """Gives the chunk back, unless it is empty or beyond the limits."""
    count = len(chunk.samples)
    if count == 0:
        raise Rejected("samples", "the message holds no samples", "send at least one")
    if count > MOST_SAMPLES:
        raise Rejected("size", f"{count} samples is over the limit of {MOST_SAMPLES}")
    if chunk.gps_end > MOST_SECONDS:
        detail = f"the samples end after GPS {MOST_SECONDS:g}"
        raise Rejected("time", detail, "check the stamp, and that the rate is in hertz")
    return chunk


def split(payload: bytes) -> tuple[dict[str, Any], NDArray[Any] | None]:
    """Gives the JSON fields, and the raw samples if there are any."""
    end = payload.find(b"\n", 0, MOST_HEADER_BYTES)
    if end < 0:
        return _fields(payload), None
    try:
        fields = _fields(payload[:end])
    except Rejected as header_error:
        try:
            # Plain JSON may be spread over lines.
            return _fields(payload), None
        except Rejected as error:
            raise (header_error if payload[:end].rstrip().endswith(b"}") else error) from None
    # A third party's JSON may end in a newline too.
    if "samples" not in fields and ("dtype" in fields or payload[end:].strip()):
        return fields, _raw(fields, memoryview(payload)[end + 1 :])
    if payload[end:].strip():
        detail = "the message holds both a list of samples and raw ones"
        raise Rejected("samples", detail, "send one or the other")
    return fields, None


def parsed(text: bytes, most_brackets: int) -> Any:
    """Reads JSON, with every number as a float."""
    # Count before parsing, so that a small message cannot expand into millions of objects.
    if len(text) > MOST_HEADER_BYTES and text.count(b'"') > MOST_HEADER_BYTES:
        raise Rejected("json", "not JSON, or it holds too many strings")
    if text.count(b"[") + text.count(b"{") > most_brackets and _starts_as_json(text):
        cure = _CURES["size"] if most_brackets > MOST_BRACKETS else ""
        raise Rejected("nesting", f"over {most_brackets} arrays and objects", cure)
    if len(text) > MOST_SAMPLES and text.count(b",") > MOST_SAMPLES + MOST_HEADER_BYTES:
        raise Rejected("size", f"over the limit of {MOST_SAMPLES} samples")
    try:
        return _JSON.decode(text.removeprefix(BOM_UTF8).decode())
    except RecursionError:
        raise Rejected("nesting", "the JSON is nested too deeply", _CURES["json"]) from None
    except ValueError as error:
        raise Rejected("json", f"not JSON, nor a line of JSON before samples: {error}") from None


def _fields(text: bytes) -> dict[str, Any]:
    fields = parsed(text, MOST_BRACKETS)
    if not isinstance(fields, dict):
        cure = 'for bare numbers, set message = { time = "arrival", sample_rate = HZ }'
        raise Rejected("json", f"the JSON must be an object, not {_kind(fields)}", cure)
    return fields


def _starts_as_json(text: bytes) -> bool:
    return text.removeprefix(BOM_UTF8).lstrip()[:1] in (b"{", b"[")


def _raw(fields: dict[str, Any], body: memoryview) -> NDArray[Any]:
    name = fields.get("dtype")
    if not isinstance(name, str) or not _DTYPE.fullmatch(name):
        raise Rejected("dtype", f"dtype must be a real type such as '<f8', not {shown(name)}")
    dtype = _sample_type(name)
    if len(body) % dtype.itemsize:
        raise Rejected("samples", f"{len(body)} bytes is no whole number of {name} samples")
    return np.frombuffer(body, dtype)


@cache
def _sample_type(name: str) -> np.dtype[Any]:
    return np.dtype(name) if name.startswith(">") else np.dtype(name).newbyteorder("<")


def _listed(fields: dict[str, Any]) -> NDArray[Any]:
    """A null is a missing sample, since JSON has no NaN."""
    values = _field(fields, "samples", "samples")
    if not isinstance(values, list) or not set(map(type, values)) <= {float, type(None)}:
        rows = isinstance(values, list) and isinstance(values[0], list | dict)
        cure = _CURES["nesting"] if rows else ""
        raise Rejected("samples", "samples must be a flat list of numbers", cure)
    return np.array(values, dtype=np.float64)


def _start(fields: dict[str, Any]) -> float:
    if "unix_start" in fields and "gps_start" not in fields:
        return gps_of("unix_start", fields["unix_start"], "s")
    return gps_of("gps_start", _field(fields, "gps_start", "time"), "gps")


def _field(fields: dict[str, Any], key: str, reason: str) -> Any:
    if key not in fields:
        raise Rejected(reason, f"{key} is missing; {outline(fields)}")
    return fields[key]


def gps_of(name: str, stamp: Any, unit: str) -> float:
    """Gives GPS seconds for a stamp in "gps" seconds, or in "s", "ms", "us" or "ns" since 1970."""
    most = MOST_SECONDS * _PER_SECOND.get(unit, 1.0)
    least = -most if unit == "gps" else 0.0
    if isinstance(stamp, float) and least <= stamp <= most:
        return stamp if unit == "gps" else gps_from_unix(stamp / _PER_SECOND[unit])
    cure = "set the sensor's clock, and send its time as a number"
    if isinstance(stamp, str):
        cure = f'to read dates and numbers in quotes, set message = {{ time = "{name}" }}'
    elif isinstance(stamp, float):
        for finer, count in reversed(_PER_SECOND.items()):
            if most < stamp <= MOST_SECONDS * count:
                cure = f'if it counts {finer} since 1970, set message = {{ time_unit = "{finer}" }}'
    detail = f"{name} must be a number from {least:g} to {most:g}, not {shown(stamp)}"
    raise Rejected("time", detail, cure)


def sample_rate(name: str, rate: Any) -> float:
    if not isinstance(rate, float) or not LEAST_RATE_HZ <= rate <= MOST_RATE_HZ:
        span = f"from {LEAST_RATE_HZ:g} to {MOST_RATE_HZ:g}"
        raise Rejected("rate", f"{name} must be a number {span}, not {shown(rate)}")
    return rate


def outline(content: Any) -> str:
    """Describes what a message holds, so that a user can write its layout from the log."""
    if isinstance(content, dict):
        return f"the message has the fields {shown(list(content))}"
    return f"the message is {_kind(content)}"


def _kind(content: Any) -> str:
    return "a list" if isinstance(content, list) else shown(content)


def shown(value: object) -> str:
    """Returns a short, one-line representation of any value, for an error message."""
    return reprlib.repr(value)[:240]
