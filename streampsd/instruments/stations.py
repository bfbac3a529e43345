"""StationXML, RESP and dataless SEED files, read by ObsPy."""

import io
import math
import re
import warnings
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import Any

from streampsd.conditioning.response import Epoch, Response
from streampsd.core.encoding import decode
from streampsd.core.errors import InputError, first_line
from streampsd.core.gpstime import gps_from_unix, utc_text
from streampsd.instruments.epochs import timeline
from streampsd.instruments.motion import MOTIONS, SI_UNITS, motion_of, standard_spelling
from streampsd.instruments.stages import epoch_curve, input_unit

Stations = dict[str, list[Any]]
"""ObsPy's Channel objects, one for each epoch, by NET.STA.LOC.CHA."""

RESPONSE_WARNING = "Warning:"
"""In a response's note, this precedes the reasons why the response may be wrong."""

_NAMES_SHOWN = 8
_WARNINGS_SHOWN = 4


@lru_cache(maxsize=2)
def station_file(path: Path, data: bytes) -> Stations:
    """Parse a response file. The result is cached, since many channels may share the file."""
    try:
        from obspy import read_inventory
    except ImportError:
        raise InputError(f"{path}: reading it needs ObsPy: install streampsd[seismic]") from None
    text = decode(data)
    kind = "SEED" if data[:6].isdigit() else None if text.lstrip().startswith("<") else "RESP"
    if kind == "RESP":
        data = re.sub(r"(?m)^[ \t]+", "", text).encode("ascii", "replace")
    try:
        with warnings.catch_warnings(action="ignore"):
            # Bytes, since ObsPy takes a name for a pattern or an address.
            inventory = read_inventory(io.BytesIO(data), format=kind)
    except Exception as error:  # ObsPy raises bare Exception, too.
        cause = "" if isinstance(error, TypeError) else f" ({first_line(error)})"
        raise InputError(f"{path} is damaged, or is no StationXML or RESP file{cause}") from None
    stations: Stations = {}
    for network in inventory:
        for station in network:
            for each in station:
                codes = network.code, station.code, each.location_code.strip("-? "), each.code
                stations.setdefault(".".join(codes), []).append(each)
    if not stations:
        raise InputError(f"{path} lists no channel: ask the data centre for level=response")
    return stations


def station_response(
    stations: Stations, path: Path, channel: str, motion: str | None
) -> tuple[Response, str]:
    """Return the channel's response and the unit of the results. Raises InputError."""
    name = _seed_name(stations, path, channel)
    source = f"{path}, channel {name}"
    listed = sorted(stations[name], key=lambda each: _gps(each.start_date, -math.inf))
    units = [unit for each in listed if (unit := input_unit(each.response))]
    if not units and any(getattr(each.response, "instrument_polynomial", None) for each in listed):
        raise InputError(f"{source} has a polynomial response with no unit; set gain and unit")
    if not units:
        raise InputError(f"{source} has no response: ask the data centre for level=response")
    unit = standard_spelling(units[-1])
    if motion_of(unit):
        unit = SI_UNITS[MOTIONS.index(motion or "acceleration")]
    elif motion:
        raise InputError(f"{source} measures {unit}, so it cannot give {motion}")
    epochs, doubts = [], defaultdict(list)
    for each in listed:
        start, end = _gps(each.start_date, -math.inf), _gps(each.end_date, math.inf)
        try:
            curve, found = epoch_curve(each, unit)
        except InputError as error:
            # It is an error only for data of this epoch.
            epochs.append(Epoch(start, end, None, str(error)))
            continue
        epochs.append(Epoch(start, end, curve))
        for doubt in found:
            doubts[doubt].append(start)
    if not any(each.curve for each in epochs):
        raise InputError(f"{source} {epochs[-1].fault}")
    joined, conflicts = timeline(epochs)
    if conflicts:
        doubt = "overlaps an earlier one with another response, and is used in its place"
        doubts[doubt] = conflicts
    note = f"the full response of {name} in {path.name}"
    if doubts:
        warning = _describe_warnings(doubts, len(epochs))
        note = f"the response of {name} in {path.name}. {RESPONSE_WARNING} {warning}"
    return Response(source, note, joined), unit


def _seed_name(stations: Stations, path: Path, channel: str) -> str:
    """Return the channel's NET.STA.LOC.CHA. Any other name means the file's only channel."""
    codes = [code.strip("-") for code in re.split(r"[./_]", channel)]
    if (name := ".".join(codes).upper()) in stations or (name := channel) in stations:
        return name
    if len(stations) == 1 and len(codes) != 4:
        return next(iter(stations))
    names = sorted(stations, key=lambda each: (each.split(".")[1] not in codes, each))
    shown = names[:_NAMES_SHOWN] + ["..."] * (len(names) > _NAMES_SHOWN)
    raise InputError(
        f"{path} has no channel {channel}; it has {', '.join(shown)}. "
        "If one of these is meant, name it in response_channel"
    )


def _describe_warnings(doubts: dict[str, list[float]], epoch_count: int) -> str:
    """Join the warnings, newest first. `doubts` has the GPS start of each epoch with each."""
    sentences = []
    for doubt, starts in sorted(doubts.items(), key=lambda item: -item[1][-1]):
        subject = "it"
        if len(starts) < epoch_count:
            subject = f"the epoch from {_date(starts[-1])}"
            subject += f", like {len(starts) - 1} before it," * (len(starts) > 1)
        sentences.append(f"{subject} {doubt}")
    if len(sentences) > _WARNINGS_SHOWN:
        sentences[_WARNINGS_SHOWN:] = ["earlier epochs have further faults"]
    return "; ".join(sentences)


def _date(gps: float) -> str:
    return utc_text(gps)[:10] if math.isfinite(gps) else "the beginning"


def _gps(moment: Any, missing: float) -> float:
    return missing if moment is None else gps_from_unix(moment.timestamp)
