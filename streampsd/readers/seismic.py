"""SAC and miniSEED, through ObsPy."""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streampsd.assembly.stretch import nominal_rate
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk
from streampsd.readers.track import Contents, Track, optional, rate_of, sliced

_log = logging.getLogger(__name__)

# ObsPy would round SAC's interval to a microsecond, and make 256.016 Hz of 256.
_OPTIONS = {"SAC": {"round_sampling_interval": False}, "MSEED": {}}


def contents(path: Path, kind: str) -> Contents:
    """`kind` is "SAC" or "MSEED"."""
    headers = _traces(path, kind, headonly=True)

    def track(channel: str, given: float | None) -> Track:
        stats = [trace.stats for trace in headers if trace.id == channel]
        start = _gps(stats[0].starttime)
        end = max(_gps(s.starttime) + s.npts / nominal_rate(s.sampling_rate) for s in stats)
        rate, _ = rate_of(path, stats[0].sampling_rate, given)
        return Track(path, start, end - start, rate, lambda: _chunks(path, kind, channel))

    return Contents(tuple(dict.fromkeys(trace.id for trace in headers)), track)


def _chunks(path: Path, kind: str, channel: str) -> Iterator[Chunk]:
    for trace in _traces(path, kind, headonly=False):
        if trace.id == channel:
            gps, rate = _gps(trace.stats.starttime), nominal_rate(trace.stats.sampling_rate)
            yield from sliced(channel, gps, rate, len(trace.data), trace.data.__getitem__)


def _traces(path: Path, kind: str, headonly: bool) -> list[Any]:
    """In time order, without log channels, which have no rate."""
    with warnings.catch_warnings(record=True) as caught, path.open("rb") as file:
        obspy = optional("obspy", "seismic", f"{path}: reading SAC and miniSEED")
        warnings.simplefilter("always")
        try:
            # An open file, since ObsPy takes a name for a pattern or an address.
            stream = obspy.read(file, format=kind, headonly=headonly, **_OPTIONS[kind])
        except Exception as error:  # ObsPy raises bare Exception, too.
            cause = str(error).strip().partition("\n")[0]
            raise InputError(
                f"{path}: this {kind} file is cut short or damaged ({cause})"
            ) from None
    damage = [str(note.message) for note in caught if "MSEED" in note.category.__name__]
    if damage and not headonly:
        _log.warning("%s: %s", path, damage[0])
    traces = [trace for trace in stream if trace.stats.sampling_rate > 0 and trace.stats.npts]
    return sorted(traces, key=lambda trace: trace.stats.starttime)


def _gps(moment: Any) -> float:
    return gps_from_unix(moment.timestamp)
