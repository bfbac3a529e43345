"""The child process of the `arrakis` feed. It reads a Request, and writes Replies until killed."""

import logging
import math
import os
import pickle
import re
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk
from streampsd.feeds.leap_seconds import preload_gpstime
from streampsd.readers import gating
from streampsd.settings.selection import Selection

LENGTH_BYTES = 8

_NANOSECONDS = 10**9
_WINDOW_BYTES, _LONGEST_WINDOW_SECONDS = 64 << 20, 64
"""Data are requested in windows, since the client buffers a whole request in memory."""
_RELIST_SECONDS = 30.0
"""The server's channels are listed this often, to find those that are new."""
_RETENTION_MARGIN_SECONDS = 5.0
"""A request keeps this far from the oldest data, which the server may drop at any moment."""


@dataclass(frozen=True)
class Request:
    url: str
    token: str | None = field(repr=False)
    selections: list[Selection]
    starts: dict[str, float]
    """The GPS time from which each known channel is needed."""
    first_gps: float
    """The GPS time from which any other channel is needed."""


@dataclass(frozen=True)
class Reply:
    chunks: list[Chunk] = field(default_factory=list)
    absent: list[Selection] = field(default_factory=list)
    """The selections, and their gates, that match no channel of the server."""
    error: str | None = None


def replies(request: Request) -> Iterator[Reply]:
    preload_gpstime()
    from arrakis import Client

    # With None in place of False, the client would search this machine for credentials.
    client = Client(request.url, token=request.token or False)
    cursor: float | None = None
    while True:
        channels, wanted, absent = _list_channels(client, request.selections)
        retention = _retention_seconds(client)
        yield Reply(absent=absent)
        relist = time.monotonic() + _RELIST_SECONDS
        while time.monotonic() < relist:
            if not wanted:
                time.sleep(1)
                yield Reply()
                continue
            if cursor is None:
                cursor = min(request.starts.get(name, request.first_gps) for name in wanted)
            now = gps_from_unix(time.time())
            start, end, stride = _window(channels, max(cursor, now - retention))
            span = (start, end) if retention > 0 else (None, None)
            cursor = start
            for block in client.stream(list(channels), *span, stride=stride, on_gap="fill"):
                cursor = block.end_ns / _NANOSECONDS
                yield Reply(_chunks(block, wanted, request.selections))
            if cursor == start and end < now:
                # The server has answered in full, so its data have a gap here.
                cursor = end
                yield Reply()
            elif cursor == start:
                time.sleep(1)


def _list_channels(
    client: Any, selections: Sequence[Selection]
) -> tuple[dict[str, Any], list[str], list[Selection]]:
    """Returns the channels to stream, with gates; the names of those wanted; and what is absent.

    Streaming an unknown channel fails just as a dead server does, so the list is searched instead.
    """
    gates = [Selection(channel=each.gate.channel) for each in selections if each.gate]
    # The server matches regular expressions from a name's start, so a prefix is enough.
    names = {each.channel or re.split(r"[*?\[]", each.pattern or "")[0] for each in selections}
    gate_names = {each.channel or "" for each in gates}
    prefixes = "|".join(map(re.escape, sorted(names | gate_names)))
    found = {each.name: each for each in client.find(prefixes)}
    data = gating.data_channels(selections, found)
    wanted = [name for name in data if any(each.matches(name) for each in selections)]
    channels = {name: found[name] for name in (*wanted, *(gate_names & found.keys()))}
    absent = [each for each in (*selections, *gates) if not any(map(each.matches, channels))]
    return channels, wanted, absent


def _retention_seconds(client: Any) -> float:
    """Returns how far back a request may start. It is negative if only live data are served."""
    endpoints = client.scope_map()["endpoints"].values()
    oldest = max((float(each["retention"]["oldest"]) for each in endpoints), default=math.inf)
    return oldest - _RETENTION_MARGIN_SECONDS


def _window(channels: dict[str, Any], gps: float) -> tuple[int, int, int]:
    """Returns the start, end and stride of the next request, in whole GPS seconds."""
    stride = math.lcm(_NANOSECONDS, *(each.stride for each in channels.values())) // _NANOSECONDS
    rate = sum(each.sample_rate * np.dtype(each.data_type).itemsize for each in channels.values())
    strides = max(int(min(_WINDOW_BYTES / rate, _LONGEST_WINDOW_SECONDS) // stride), 1)
    start = math.floor(gps + 1e-6) // stride * stride
    return start, start + strides * stride, stride


def _chunks(block: Any, wanted: Sequence[str], selections: Sequence[Selection]) -> list[Chunk]:
    chunks: list[Chunk] = []
    for name in wanted:
        gate = gating.gate_for(selections, name)
        if (chunk := _chunk(block, name)) and gate:
            state = _chunk(block, gate.channel) if gate.channel in block.data else None
            spans = gating.observing_spans([state] if state else [], gate.bits)
            chunks += gating.gated(chunk, spans)
        elif chunk:
            chunks.append(chunk)
    return chunks


def _chunk(block: Any, name: str) -> Chunk | None:
    """Returns None for a block that is all gap. In any other, missing samples become NaN."""
    samples, missing = block.data[name], np.ma.getmaskarray(block.data[name])
    if missing.all():
        return None
    samples = samples.astype(float).filled(np.nan) if missing.any() else np.asarray(samples)
    rate = float(block.channels[name].sample_rate)
    return Chunk(name, block.time_ns / _NANOSECONDS, rate, samples)


def _exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def main() -> None:
    request = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # The parent reports gaps and faults, in the log's own format.
    logging.disable()
    pipe, sys.stdout = sys.stdout.buffer, sys.stderr

    def write(reply: Reply) -> None:
        data = pickle.dumps(reply, pickle.HIGHEST_PROTOCOL)
        pipe.write(len(data).to_bytes(LENGTH_BYTES) + data)
        pipe.flush()

    try:
        for reply in replies(request):
            write(reply)
    except Exception as error:  # The client raises errors of many kinds.
        # gRPC appends details that change at every attempt.
        text = re.split(r"\. gRPC client debug| Detail:", str(error))[0]
        write(Reply(error=f"{type(error).__name__}: {text}"))
    finally:
        os._exit(0)


if __name__ == "__main__":
    # Pickle must find Reply under this module's real name, and not under __main__.
    from streampsd.feeds.arrakis import reader

    reader.main()
