"""miniSEED, SAC and every other waveform format that ObsPy reads."""

import glob
import io
import logging
import math
import re
import struct
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from streampsd.clock.limits import min_gap_seconds, nominal_rate
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk, Continuity
from streampsd.readers.text.lines import first_bytes, is_binary
from streampsd.readers.track import Contents, Track, optional, rate_of, reporting_damage, sliced

_log = logging.getLogger(__name__)

_TEXT_SIGNATURES = re.compile(
    rb"TIMESERIES |WID[12] |XW01|BEGIN (GSE|IMS)|DELTA: |Origin Time |43981 |DATASET "
    rb"|\S+ +\S+ +-?\d+\.\d{5} +-?\d+ +-?\d+ +-?\d+ +-?\d+\.\d{5} "  # A CSS table.
    rb"|[-+.\deE\s]{1,1100}-12345\.0"  # SAC as text, with its mark for an empty field.
)
"""ObsPy is asked about a text file only if it begins like one of ObsPy's text formats."""
# These are unmistakable. Such a file must never be read as a table, even if ObsPy cannot read it.
_SURE_TEXT_SIGNATURES = {
    "SLIST": rb"TIMESERIES [^\n]* SLIST,",
    "GSE2": rb"WID2 \d{4}/|BEGIN (GSE|IMS)",
    "GSE1": rb"WID1 +\d|XW01",
    "SH_ASC": rb"DELTA: [^\n]*\nLENGTH: ",
    "KNET": rb"Origin Time +\d{4}/[^\n]*\nLat\.",
    "SACXY": rb"([-+.\deE ]{75}\r?\n){2}[-+.\deE\s]{0,950}-12345\.0",
}
_MINISEED = re.compile(rb"[\d \0]{6}[DRQMV][ \0]")
# A SAC header has this size, and its version (6 or 7) at this offset, in bytes.
_SAC_HEADER_BYTES, _SAC_VERSION_AT = 632, 304

# ObsPy would round SAC's interval to a microsecond, and make 256.016 Hz of 256.
_OPTIONS = {"SAC": {"round_sampling_interval": False}}
# ObsPy would run a pickle's code just to recognise it. WAV has a reader of its own.
_NEVER = ("PICKLE", "WAV")
# The size of the shortest miniSEED record, and the resolution of a record's timestamp.
_LEAST_RECORD_BYTES = 128
_TIMESTAMP_RESOLUTION_S = 1e-4
# ObsPy starts a new trace at each jump in the timestamps. Jitter causes one every few records, so
# if traces average this many records, the jumps are real gaps.
_LEAST_RECORDS_A_TRACE = 8


def obspy_format(path: Path, start: bytes) -> str | None:
    """Return ObsPy's name for the format of a file whose first bytes are `start`, or None."""
    if len(start) >= _SAC_HEADER_BYTES and any(
        struct.unpack_from(f"{order}i", start, _SAC_VERSION_AT)[0] in (6, 7) for order in "<>"
    ):
        return "SAC"
    binary = is_binary(start)
    if _MINISEED.match(start) and (binary or start[6:7] == b"V"):
        return "MSEED"
    sure = (kind for kind, signature in _SURE_TEXT_SIGNATURES.items() if re.match(signature, start))
    known = _ask_obspy(path) if binary or _TEXT_SIGNATURES.match(start) else None
    return known or next(sure, None)


def _ask_obspy(path: Path) -> str | None:
    """Try ObsPy's own tests. Return None if ObsPy is missing or does not know the format."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            base = import_module("obspy.core.util.base")
        except ImportError:
            return None
        for kind in base.ENTRY_POINTS["waveform"]:
            # A format's test may fail in any way on a file of another format.
            with suppress(Exception):
                group = f"obspy.plugin.waveform.{kind}"
                recognises = base.buffered_load_entry_point("obspy", group, "isFormat")
                if kind not in _NEVER and recognises(str(path)):
                    return str(kind)
    return None


def contents(path: Path) -> Contents:
    kind = obspy_format(path, first_bytes(path, 4096)) or "MSEED"
    try:
        headers = [(name, trace.stats) for name, trace in _traces(path, kind, headonly=True)]
    except InputError as error:
        if kind in ("SAC", "MSEED"):
            raise
        # Several of ObsPy's formats have no signature, so almost any bytes may pass for one.
        raise InputError(f"{error}, or it is not in a format that streampsd reads") from None

    def track(channel: str, given: float | None) -> Track:
        stats = [each for name, each in headers if name == channel]
        start = _gps(stats[0].starttime)
        end = max(_gps(s.starttime) + s.npts / nominal_rate(s.sampling_rate) for s in stats)
        rate, _ = rate_of(path, stats[0].sampling_rate, given)
        chunks = partial(_chunks, path, kind, channel)
        slack = 0.0 if _traces_end_at_gaps(stats) else None
        return Track(path, start, end - start, rate, chunks, unbroken=len(stats) == 1, slack=slack)

    return Contents(tuple(dict.fromkeys(name for name, _ in headers)), track)


def _chunks(path: Path, kind: str, channel: str) -> Iterator[Chunk]:
    traces = [trace for name, trace in _traces(path, kind, headonly=False) if name == channel]
    records = _records(path, channel) if kind == "MSEED" else []
    places = {stamp: at for at, (stamp, _) in reversed(list(enumerate(records)))}
    end_at_gaps, end = _traces_end_at_gaps([trace.stats for trace in traces]), math.inf
    for trace in traces:
        at = places.get(_gps(trace.stats.starttime), len(records))
        own = records[at : at + trace.stats.get("mseed", {}).get("number_of_records", 0)]
        for number, chunk in enumerate(_trace_chunks(channel, trace, own)):
            least = min_gap_seconds(chunk.sample_rate, len(chunk.samples))
            gap = end_at_gaps and not number and chunk.gps_start - end > least
            yield replace(chunk, continuity=Continuity.AFTER_GAP) if gap else chunk
            end = chunk.gps_end


def _traces_end_at_gaps(stats: list[Any]) -> bool:
    """Whether ObsPy split these traces at real gaps, and not at jitter in the timestamps."""
    records = [each.get("mseed", {}).get("number_of_records") for each in stats]
    return None in records or sum(records) >= _LEAST_RECORDS_A_TRACE * len(records)


def _trace_chunks(channel: str, trace: Any, records: list[tuple[float, int]]) -> Iterator[Chunk]:
    """Yield a trace's samples. If its clock drifts, each record keeps its own timestamp."""
    gps, rate = _gps(trace.stats.starttime), nominal_rate(trace.stats.sampling_rate)
    if _drifts(records, rate, len(trace.data)):
        edges = pairwise(np.cumsum([0] + [count for _, count in records]))
        for (stamp, _), (first, last) in zip(records, edges, strict=True):
            yield Chunk(channel, stamp, rate, trace.data[first:last])
    else:
        yield from sliced(channel, gps, rate, len(trace.data), trace.data.__getitem__)


def _records(path: Path, channel: str) -> list[tuple[float, int]]:
    """Return the GPS time and the number of samples of each of a channel's miniSEED records.

    ObsPy joins records that nearly touch and keeps only the first timestamp, which hides a drift.
    """
    describe = import_module("obspy.io.mseed.util").get_record_information
    data, offset, records = path.read_bytes(), 0, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while offset < len(data):
            length = _LEAST_RECORD_BYTES
            # Anything but a data record is skipped here. ObsPy's own reader reports damage.
            with suppress(Exception):
                if data[offset + 6] in b"DRQM":
                    info = describe(io.BytesIO(data[offset : offset + 4 * length]))
                    length = max(info["record_length"], length)
                    codes = (info[key] for key in ("network", "station", "location", "channel"))
                    if ".".join(codes) == channel:
                        records.append((_gps(info["starttime"]), info["npts"]))
            offset += length
    return records


def _drifts(records: list[tuple[float, int]], rate: float, count: int) -> bool:
    """Whether the records make up a trace of `count` samples, and drift from its nominal `rate`."""
    if len(records) < 2:
        return False
    stamps, counts = np.transpose(records)
    errors = stamps - stamps[0] - (np.cumsum(counts) - counts) / rate
    joined = (
        counts.sum() == count and np.abs(np.diff(errors)).max() < 1 / rate + _TIMESTAMP_RESOLUTION_S
    )
    return bool(joined and np.abs(errors).max() > max(2 * _TIMESTAMP_RESOLUTION_S, 0.02 / rate))


def _traces(path: Path, kind: str, headonly: bool) -> list[tuple[str, Any]]:
    """Return (channel, trace) pairs in time order. Log channels have no rate and are left out."""
    with warnings.catch_warnings(record=True) as caught:
        obspy = optional("obspy", "seismic", f"{path}: reading {kind}")
        warnings.simplefilter("always")
        with reporting_damage(path, kind):
            # ObsPy reads a name as a glob pattern. Some formats need a name, to find a second file.
            stream = obspy.read(
                glob.escape(str(path.absolute())),
                format=kind,
                headonly=headonly and kind in ("SAC", "MSEED"),
                check_compression=False,
                **_OPTIONS.get(kind, {}),
            )
    damage = [str(note.message) for note in caught if "MSEED" in note.category.__name__]
    if damage and not headonly:
        _log.warning("%s: %s", path, damage[0])
    traces = [trace for trace in stream if trace.stats.sampling_rate > 0 and trace.stats.npts]
    named = zip(_names(traces, kind), traces, strict=True)
    return sorted(named, key=lambda pair: pair[1].stats.starttime)


def _names(traces: list[Any], kind: str) -> list[str]:
    """Name each trace. Exploration formats give all geophones one name, so those are numbered."""
    starts = Counter((trace.id, trace.stats.starttime.ns) for trace in traces)
    if kind == "MSEED" or max(starts.values(), default=1) == 1:
        return [trace.id for trace in traces]
    return [f"{trace.id.strip('.') or 'trace'}-{n}" for n, trace in enumerate(traces, start=1)]


def _gps(moment: Any) -> float:
    return gps_from_unix(moment.timestamp)
