"""Samples as MQTT messages: the topics, the two forms of payload, and their limits."""

import json
import re
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk

DATA = "streampsd/data/"
EVENTS = "streampsd/events/"
PSD = "streampsd/psd/"

MOST_BYTES = 16 * 2**20
MOST_SAMPLES = 2**21
MOST_HEADER_BYTES = 2**16
MOST_BRACKETS = 64
"""Arrays and objects in one message. This bounds its nesting too."""
MOST_CHANNEL_CHARACTERS = 200
LEAST_RATE_HZ, MOST_RATE_HZ = 1e-6, 1e7
MOST_SECONDS = 1e10

REASONS = ("size", "nesting", "json", "time", "rate", "dtype", "samples", "channel", "overflow")
"""Why a message may be skipped. These are metric labels, so they never change."""

_DTYPE = re.compile(r"[<>|=]?(f[248]|[iu][1248])|float(16|32|64)|u?int(8|16|32|64)")


class Rejected(InputError):
    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def topic(prefix: str, name: str) -> str:
    """A topic cannot hold MQTT's wildcards, so they are written %2B and %23."""
    escaped = re.sub("%(?=2B|23|25)", "%25", name)
    return prefix + escaped.replace("+", "%2B").replace("#", "%23")


def channel_of(data_topic: str) -> str:
    escaped = data_topic[len(DATA) :]
    return re.sub("%(2B|23|25)", lambda code: chr(int(code[1], 16)), escaped)


def check_channel(channel: str) -> None:
    if not 0 < len(channel) <= MOST_CHANNEL_CHARACTERS or not channel.isprintable():
        raise Rejected(
            "channel",
            f"a channel's name is 1 to {MOST_CHANNEL_CHARACTERS} printable characters, "
            f"not {_shown(channel)}",
        )


def encode(chunk: Chunk) -> bytes:
    """The binary form. Raises Rejected for a chunk that `decode` would refuse."""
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
    """Read either form. Raises Rejected, and nothing else, whatever the bytes are."""
    check_channel(channel)
    if len(payload) > MOST_BYTES:
        raise Rejected("size", f"the message is over the limit of {MOST_BYTES} bytes")
    fields, body = _split(payload)
    samples = _listed(fields) if body is None else _raw(fields, body)
    if len(samples) == 0:
        raise Rejected("samples", "the message holds no samples")
    if len(samples) > MOST_SAMPLES:
        raise Rejected("size", f"{len(samples)} samples is over the limit of {MOST_SAMPLES}")
    observing = fields.get("observing", True)
    if observing not in (True, False):
        raise Rejected("json", f"observing must be true or false, not {_shown(observing)}")
    rate = _number(fields, "sample_rate", "rate", LEAST_RATE_HZ, MOST_RATE_HZ)
    start = _start(fields)
    if start + len(samples) / rate > MOST_SECONDS:
        raise Rejected("time", f"the samples end after GPS {MOST_SECONDS:g}")
    return Chunk(channel, start, rate, samples, bool(observing))


def _split(payload: bytes) -> tuple[dict[str, Any], memoryview | None]:
    """The JSON fields, and the raw samples if there are any."""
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
    body = memoryview(payload)[end + 1 :]
    if "samples" not in fields:
        return fields, body
    if payload[end:].strip():
        raise Rejected("samples", "the message holds both a list of samples and raw ones")
    return fields, None


def _fields(text: bytes) -> dict[str, Any]:
    # Counting first keeps a small message from unfolding into millions of objects.
    if text.count(b'"') > MOST_HEADER_BYTES:
        raise Rejected("json", "not JSON, or it holds too many strings")
    if text.count(b"[") + text.count(b"{") > MOST_BRACKETS and _starts_as_json(text):
        raise Rejected("nesting", f"over {MOST_BRACKETS} arrays and objects")
    if text.count(b",") > MOST_SAMPLES + MOST_HEADER_BYTES:
        raise Rejected("size", f"over the limit of {MOST_SAMPLES} samples")
    try:
        fields = json.loads(text.decode("utf-8-sig"), parse_int=float)
    except ValueError as error:
        raise Rejected("json", f"not JSON, nor a line of JSON before samples: {error}") from None
    if not isinstance(fields, dict):
        raise Rejected("json", "the JSON must be an object")
    return fields


def _starts_as_json(text: bytes) -> bool:
    return text.removeprefix(b"\xef\xbb\xbf").lstrip()[:1] in (b"{", b"[")


def _raw(fields: dict[str, Any], body: memoryview) -> NDArray[Any]:
    name = fields.get("dtype")
    if not isinstance(name, str) or not _DTYPE.fullmatch(name):
        raise Rejected("dtype", f"dtype must be a real type such as '<f8', not {_shown(name)}")
    dtype = np.dtype(name)
    if not name.startswith(">"):
        dtype = dtype.newbyteorder("<")
    if len(body) % dtype.itemsize:
        raise Rejected("samples", f"{len(body)} bytes is no whole number of {name} samples")
    return np.frombuffer(body, dtype)


def _listed(fields: dict[str, Any]) -> NDArray[Any]:
    """A null is a missing sample, since JSON has no NaN."""
    values = fields.get("samples")
    if not isinstance(values, list) or not set(map(type, values)) <= {float, type(None)}:
        raise Rejected("samples", "samples must be a flat list of numbers")
    return np.array(values, dtype=np.float64)


def _start(fields: dict[str, Any]) -> float:
    if "unix_start" in fields and "gps_start" not in fields:
        return gps_from_unix(_number(fields, "unix_start", "time", 0, MOST_SECONDS))
    return _number(fields, "gps_start", "time", -MOST_SECONDS, MOST_SECONDS)


def _number(fields: dict[str, Any], key: str, reason: str, least: float, most: float) -> float:
    if key not in fields:
        raise Rejected(reason, f"{key} is missing")
    value = fields[key]
    if not isinstance(value, float) or not least <= value <= most:
        raise Rejected(
            reason, f"{key} must be a number from {least:g} to {most:g}, not {_shown(value)}"
        )
    return value


def _shown(value: object) -> str:
    """Short and on one line, whatever was sent."""
    return reprlib.repr(value)
