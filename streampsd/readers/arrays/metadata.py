"""Find the rate, start and unit that belong to one array, among all the scalars of its file.

Arrays and scalars are both named by paths, such as run/acc and run/fs. An attribute is a scalar
below its array's path. A scalar applies to the arrays in its own group or below it, and never to
those of a neighbouring group.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.readers.times.column import gps_of_number
from streampsd.readers.times.headings import refers_to, unit_seconds, words_of
from streampsd.readers.track import Stated

# Each list is in order of preference. x0 and dx come last, since they may describe a place.
_STARTS = ("xstart", "gpsstart", "t0", "starttime", "x0")
_RATES = (
    "samplerate", "samplingrate", "fs", "sr", "srate", "samplingfrequency", "samplefrequency",
    "sfreq", "rate",
)  # fmt: skip
# These are as often in milliseconds as in seconds.
_INTERVALS = ("sampleinterval", "samplinginterval", "sampleperiod", "tinterval", "interval")
_RATES_AND_STEPS = ("xspacing", "dt", "deltat", *_RATES, "dx", *_INTERVALS)
_UNITS = ("unit", "units", "yunits", "yunit")
_SETTINGS = {
    "header", "hdr", "meta", "metadata", "info", "settings", "params", "parameters", "config",
    "cfg", "acq", "daq", "sampling", "time",
}  # fmt: skip
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6}
_UNIT_SUFFIXES = ("hz", "khz", "s", "sec", "ms", "us", "ns")
_QUANTITY = re.compile(r"(?i)(\d+(?:\.\d+)?(?:e[+-]?\d+)?) ?([km]?hz|[mun]?s)")


def group_of(path: str) -> str:
    return path.rpartition("/")[0]


def scopes_of(path: str) -> Iterator[str]:
    """Yield the path itself, then each group above it. The root group is the empty string."""
    yield path
    while path:
        yield (path := group_of(path))


class Found(NamedTuple):
    """A scalar that applies to an array."""

    path: str
    key: str
    """What its name means, such as "fs"."""
    scope: str
    """The array, or the group above it, that the scalar belongs to."""
    own: bool
    """True if it is an attribute of the array or mentions it, so applies to no other."""
    foreign: bool = False
    """True if its group, such as filter, is not named as a group of settings would be."""


class _Scalar(NamedTuple):
    path: str
    words: list[str]
    """The words of its own name."""
    group_words: frozenset[str]
    """If it lies in a group that holds only settings, the words of that group's name."""


class Metadata:
    """The single numbers and strings of a file, by path. `series` has the paths of its arrays."""

    def __init__(self, scalars: Mapping[str, Any], series: Iterable[str]) -> None:
        self._values = dict(scalars)
        occupied = {"", *(scope for path in series for scope in scopes_of(path))}
        self._series_words = {word for scope in occupied for word in words_of(scope)}
        self._scalars: dict[str, list[_Scalar]] = defaultdict(list)
        for path in scalars:
            # A group with no array, such as a struct of settings, speaks for its parent.
            group, _, name = path.rpartition("/")
            scope = next(filter(occupied.__contains__, scopes_of(group)))
            words = words_of(name)
            # A unit may end the name, as in dt_ms, or the value, as in "100 Hz".
            if words[1:] and words[-1] in _UNIT_SUFFIXES and words[-1] not in self._series_words:
                self._values[f"{path}/unit"] = words.pop()
            if quantity := _QUANTITY.fullmatch(self.text(path)):
                self._values |= {path: float(quantity[1]), f"{path}/unit": quantity[2]}
            group_words = frozenset(words_of(group[len(scope) :]))
            self._scalars[scope].append(_Scalar(path, words, group_words))

    def text(self, path: str) -> str:
        value = self._values.get(path)
        return value.strip() if isinstance(value, str) else ""

    def number(self, path: str) -> float | None:
        value = self._values.get(path)
        return value if isinstance(value, float) else None

    def rate_source(self, array: str) -> Found | None:
        """Return the scalar that gives the array's rate or its sampling interval."""
        return self._find(array, _RATES_AND_STEPS, float)

    def stated(self, array: str) -> Stated:
        """Return the array's rate in Hz and its start in seconds, as far as the file gives them."""
        xunit = self.text(f"{array}/xunit") or self.text(f"{array}/Xunits")
        stated = Stated(start=self._start(array, unit_seconds(xunit) or 1.0))
        if not (found := self.rate_source(array)):
            return stated
        value, unit = self._values[found.path], self._unit_of(found.path)
        doubt = f"is that of {group_of(found.path)}" if found.foreign else ""
        if found.key in _RATES and not unit_seconds(unit):
            hertz = 1e-3 if unit == "mHz" else _HERTZ.get(unit.lower(), 1.0)
            return replace(stated, rate=value * hertz, doubt=doubt)
        if found.key in _INTERVALS and not unit_seconds(unit):
            doubt = f"takes {found.path} to be in seconds"
        step = value * (unit_seconds(unit) or unit_seconds(xunit) or 1.0)
        return replace(stated, rate=1 / step if step else None, doubt=doubt)

    def unit(self, array: str, alone: bool) -> str:
        """Return the array's unit. Its group's unit applies only if it is `alone` in the group."""
        found = self._find(array, _UNITS, str)
        applies = found and (found.own or (alone and group_of(found.path) == group_of(array)))
        return self.text(found.path) if found and applies else ""

    def _unit_of(self, scalar: str) -> str:
        endings = ("/units", "/unit", "_units", "_unit", "Units", "Unit")
        return next(filter(None, (self.text(scalar + ending) for ending in endings)), "")

    def _start(self, array: str, seconds: float) -> float | None:
        """Return the GPS start, from a number in a unit of `seconds` or from an ISO date."""
        if not (found := self._find(array, _STARTS, float | str)):
            return None
        value = self._values[found.path]
        if isinstance(value, str):
            with suppress(InputError):
                return parse_time(value)
            return None
        value *= unit_seconds(self._unit_of(found.path)) or seconds
        return gps_of_number(value) if found.key in ("t0", "starttime") else value

    def _find(self, array: str, keys: tuple[str, ...], kind: Any) -> Found | None:
        """Return the nearest scalar of type `kind` whose name is one of `keys`.

        Within a group, a name that mentions the array, such as fs_acc, is preferred to a bare one.
        """
        for scope in scopes_of(array):
            own_words = set(words_of(array[len(scope) :]))
            named, bare, among_settings = (list[Found]() for _ in range(3))
            for path, words, group_words in self._scalars.get(scope, ()):
                value, key = self._values[path], "".join(words)
                if not isinstance(value, kind) or (
                    not value and key in _RATES_AND_STEPS and key not in _RATES
                ):
                    continue
                rest = "".join(word for word in words if not refers_to(word, own_words))
                mentioned = group_words & self._series_words
                if key == "rate" and group_words and not mentioned | group_words & _SETTINGS:
                    continue  # The rate of something else, such as a shaft.
                if key in keys and not mentioned:
                    foreign = bool(group_words) and not group_words & _SETTINGS
                    found = Found(path, key, scope, scope == array, foreign)
                    (among_settings if group_words else bare).append(found)
                elif mentioned <= own_words and (key in keys or rest in keys):
                    named.append(Found(path, key if key in keys else rest, scope, own=True))
            among_settings = [each for each in among_settings if not each.foreign] or among_settings
            if len({self._values[each.path] for each in among_settings}) > 1:
                among_settings = []  # Nothing says which of them applies.
            if candidates := named or bare or among_settings:
                return min(candidates, key=lambda each: keys.index(each.key))
        return None


def as_scalar(value: Any) -> float | str | None:
    """Return a single number as a float and a single string as text. Anything else gives None."""
    array = np.asarray(value)
    if array.size == 1 and array.dtype.kind == "M":
        return str(array.ravel()[0])
    if array.size != 1 or array.dtype.kind not in "fiuSUO":
        return None
    item = array.item()
    item = item.decode(errors="replace") if isinstance(item, bytes) else item
    if not isinstance(item, str | int | float):
        return None
    try:
        return float(item)
    except ValueError:
        return str(item)


def element_names(arrays: list[str], metadata: Metadata) -> dict[str, str]:
    """Return a name for each array, by its path.

    In an array of structs, an element goes by its field `name` instead of its number, so that
    Y/2/Data becomes Y/vibration/Data. If that would give two arrays one name, the numbers stay.
    """

    def part(scope: str) -> str:
        own = scope.rpartition("/")[2]
        labels = (metadata.text(f"{scope}/{key}") for key in ("name", "Name", "label", "Label"))
        return next(filter(None, labels), own) if own.isdigit() else own

    names = {path: "/".join(map(part, [*scopes_of(path)][-2::-1])) for path in arrays}
    return names if len(set(names.values())) == len(names) else {path: path for path in arrays}
