"""Open files, and choose their channels: as recordings, or as one series in memory."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.readers import formats
from streampsd.readers.gating import observing_spans
from streampsd.readers.recording import Recording
from streampsd.readers.snapshots import SnapshotTimes
from streampsd.readers.track import Contents, TimeUnit, Track
from streampsd.settings.selection import Gate

_log = logging.getLogger(__name__)

_MOST_LISTED = 20


@dataclass(frozen=True)
class Series:
    """Evenly spaced samples without gaps."""

    samples: Floats
    """Shape (sample,)."""
    sample_rate: float
    """Samples per `time_unit`."""
    gps_start: float
    """Time of the first sample: GPS seconds, or a calendar year if that is the `time_unit`."""
    channel: str
    time_unit: TimeUnit
    unit: str
    timing: str = ""
    """For a table, a line that tells the user which column gave the time and how it was read."""


def read_series(
    path: Path | str, *, channel: str | None = None, rate: float | None = None
) -> Series:
    """Read one channel whole. Raises InputError if it has a gap or changes its rate.

    `rate` is in Hz. If neither it nor the file gives a rate, time is counted in samples.
    """
    recording, *others = _recordings([path], [channel] if channel else [], rate)
    if others:
        raise InputError(f"{path}: {channel!r} matches {len(others) + 1} channels; name one")
    parts, end = [], recording.gps_start
    for chunk in recording.chunks():
        if not recording.unbroken and abs(chunk.gps_start - end) * chunk.sample_rate > 0.5:
            raise InputError(
                f"{path}: the series has a gap from {end:.15g} to {chunk.gps_start:.15g}; "
                "give one unbroken stretch"
            )
        if chunk.sample_rate != recording.sample_rate:
            raise InputError(f"{path}: the sample rate changes at {end:.15g}")
        parts.append(chunk.samples)
        end = chunk.gps_end
    return Series(
        np.concatenate(parts, dtype=np.float64),
        recording.sample_rate,
        recording.gps_start,
        recording.channel,
        recording.time_unit,
        recording.unit,
        recording.timing,
    )


def open_files(
    paths: Sequence[Path | str],
    channels: Sequence[str] = (),
    *,
    rate: float | None = None,
    start: float | None = None,
    gate: Gate | None = None,
    relabel: bool = False,
    snapshots: SnapshotTimes | None = None,
) -> list[Recording]:
    """Return a recording for each channel that `channels` names or matches, or for the only one.

    `rate` (Hz) and `start` (GPS) apply to files that do not give their own. With `relabel`, a name
    that the files do not hold is given to their only channel. With `snapshots`, each file is one
    snapshot, and files are never joined end to end.
    """
    recordings = _recordings(paths, channels, rate, start, gate, relabel, snapshots)
    for recording in recordings:
        if recording.time_unit != "s":
            lack = "no sample rate" if recording.time_unit == "sample" else "months or years"
            reading = recording.timing.removeprefix("Time: ").partition(";")[0]
            why = f" ({reading})" * bool(reading)
            raise InputError(f"{paths[0]} gives {lack}; give the rate in Hz with --rate{why}")
    if joined := next((each for each in recordings if each.joined_without_times), None):
        _log.warning(
            "%s give no times, so they are joined end to end in the order given. If there were "
            "pauses between them, use analyze --snapshots with --every or --time-from-name.",
            joined.source,
        )
    return recordings


def _recordings(
    paths: Sequence[Path | str],
    channels: Sequence[str],
    rate: float | None,
    start: float | None = None,
    gate: Gate | None = None,
    relabel: bool = False,
    snapshots: SnapshotTimes | None = None,
) -> list[Recording]:
    """Like `open_files`, but also accept files whose time is counted in samples or years."""
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"--rate must be positive and finite, not {rate:g}")
    files = {
        file: formats.contents(file) for path in paths for file in formats.expanded(Path(path))
    }
    where = str(paths[0]) + (" and the other files" if len(paths) > 1 else "")
    for path, contents in files.items():
        if not contents.channels + contents.masks:
            raise InputError(f"{path} holds no time series")
    if snapshots:
        files = snapshots.applied(files)
    observing = None
    if gate:
        names = [name for contents in files.values() for name in contents.masks + contents.channels]
        if gate.channel not in names:
            raise InputError(f"{where}: no channel {gate.channel!r} to gate by; {_listing(names)}")
        states = Recording.of(gate.channel, _tracks(files, gate.channel, None, rate), start)
        observing = observing_spans(states.chunks(), gate.bits)
        files = {
            path: replace(found, channels=tuple(n for n in found.channels if n != gate.channel))
            for path, found in files.items()
        }
    return [
        Recording.of(label, _tracks(files, name, rate), start, observing)
        for label, name in _choose(list(files.values()), channels, relabel, where).items()
    ]


def _choose(
    files: list[Contents], asked: Sequence[str], relabel: bool, where: str
) -> dict[str, str | None]:
    """Map each recording's name to its name in the files. None means each file's only channel."""
    names = list(dict.fromkeys(name for contents in files for name in contents.channels))
    masks = {name for contents in files for name in contents.masks}
    if not names and not asked:
        raise InputError(f"{where}: no data channel, only the masks {', '.join(sorted(masks))}")
    if not asked and len(names) > 1:
        raise InputError(f"{where}: several data channels, so give --channel; {_listing(names)}")
    chosen: dict[str, str | None] = {}
    for wanted in asked or names:
        matched = [name for name in names if fnmatchcase(name, wanted)]
        if wanted in names or any(wanted in each.masks + each.aliases for each in files):
            chosen[wanted] = wanted
        elif matched:
            chosen |= {name: name for name in matched}
        elif len(asked) == 1 and _may_rename(files, names, wanted, relabel):
            chosen[wanted] = None
        else:
            raise InputError(f"{where}: no channel {wanted!r}; {_listing(names)}")
    return chosen


def _may_rename(files: list[Contents], names: list[str], label: str, relabel: bool) -> bool:
    """Whether the files' only channel may be called `label`.

    Renaming must never mix two detectors, nor pass one off as another by mistake.
    """
    if any(len(contents.channels) != 1 for contents in files) or set(label) & set("*?"):
        return False
    detectors = {name[:2] for name in names if name[2:3] == ":"}
    if len(detectors) > 1:
        return False
    if relabel:
        return len(names) == 1 or not any(contents.named for contents in files)
    other_detector = label[2:3] == ":" and detectors - {label[:2]}
    return not other_detector and not any(contents.named for contents in files)


def _listing(names: Sequence[str]) -> str:
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - _MOST_LISTED} more" if len(unique) > _MOST_LISTED else ""
    return f"the channels are {', '.join(unique[:_MOST_LISTED])}{more}"


def _tracks(
    files: dict[Path, Contents],
    name: str | None,
    rate: float | None,
    fallback_rate: float | None = None,
) -> list[Track]:
    """Open the channel `name` in each file that has it, or each file's only channel for None.

    `fallback_rate` is used only by files that give no rate. A gate needs that, since it may have a
    lower rate than the data, or be a column of the same table.
    """
    tracks = []
    for contents in files.values():
        if name is None or name in contents.channels + contents.masks + contents.aliases:
            own = name or contents.channels[0]
            tracks.append(contents.track(own, rate))
            if tracks[-1].time_unit == "sample" and fallback_rate:
                tracks[-1] = contents.track(own, fallback_rate)
    return tracks
