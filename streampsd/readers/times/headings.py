"""What a column's heading says about time, however it is spelt."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from typing import Literal

from streampsd.readers.times import zones

UNITS = {
    1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds",
    60.0: "minutes", 3600.0: "hours", 86400.0: "days", 1e-12: "picoseconds",
}  # fmt: skip
_SECOND = r"s|se[ckg]s?|seconde?s?|sekunden?|segundos?|secondi"
_SPELLINGS = {
    1.0: _SECOND,
    1e-3: rf"m(?:{_SECOND})|milli(?:{_SECOND})?",
    1e-6: rf"[u\u03bc](?:{_SECOND})|mi[ck]ro(?:{_SECOND})?",
    1e-9: rf"n(?:{_SECOND})|nano(?:{_SECOND})?",
    1e-12: rf"p(?:{_SECOND})|pico(?:{_SECOND})",
    60.0: r"mins?|minut(?:es?|en|os?)",
    3600.0: r"h|hrs?|hours?|stunden?|heures?|horas?",
    86400.0: r"d|days?|doy|yday|dayofyear|tage?|jours?|m?jd|julian|datenum|excel",
}
_ANY_UNIT = "|".join(_SPELLINGS.values())
_UNIX = r"unix|epoch|posix|utc"
_TIME = (
    rf"time|stamp|ts|tstamp|elapsed|uptime|runtime|clock|date|datetime|gps|{_UNIX}"
    r"|zeit|zeitstempel|datum|temps|dur\u00e9e|tiempo|tempo|tijd|tid|czas|xvalue|xaxis|m?jd|datenum"
)
# Words may be run together, as in unixtimems. A lone s at the end is a plural.
_JOINED = re.compile(rf"((?:{_TIME})+)(?:s|(?:in)?({_ANY_UNIT}))?|t(ms|us|ns|sec)")
_COUNTER = re.compile(
    r"index|idx|samples?|n|i|no|nr|num|number|row|id|record|rn|seq|sequence|counter|scan|frame|point"
)
_CALENDAR = re.compile(r"year|yyyy|month|doy|week")
# Beside "time", these words in brackets name no unit.
_REMARKS = re.compile(rf"{_TIME}|gmt|local|rel|relative|abs|absolute")
_MULTIPLE = re.compile(rf"(?<![^\W_])[x*]?(1/)?(\d+(?:\.\d+)?(?:e-?\d+)?) ?(?:{_ANY_UNIT})\b")
# The origin of a count in the CF conventions of netCDF, as in "seconds since 1970-1-1 0:0:0 -6:00".
_SINCE = re.compile(
    r"(?i)(?:since|from|after) +(\d{1,4}(?=[-/])|\d{4})[-/]?(\d\d?)[-/]?(\d\d?)"
    r"(?:[ T]+(\d\d?)(?::?(\d\d?)(?::?([\d.]+))?)?)?\s*(?P<offset>[+-]?\d[\d:]*)?(?P<rest>.*)"
)


@dataclass(frozen=True)
class Heading:
    """The meaning of a heading, before the column's numbers are looked at."""

    words: frozenset[str]
    timely: bool
    """Whether it has a word for time, or is only a unit of time."""
    counter: bool
    """It has a word for row numbers."""
    calendar: bool
    """It names a part of a date, such as the year."""
    seconds: float | None
    """The length of its unit of time, if it names one."""
    odd_unit: bool
    """It names a unit that is not one of time, such as ticks."""
    epoch: Literal["gps", "unix"] | None
    since: float | None
    """The Unix time from which it says that it counts."""


def words_of(name: str) -> list[str]:
    """Split a name such as accTime_2 into lower-case words and numbers."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def refers_to(word: str, words: Collection[str]) -> bool:
    """Whether the word is one of these, or at least three letters of its start, as acc of accel."""
    return word in words or (
        len(word) > 2 and word.isalpha() and any(each.startswith(word) for each in words)
    )


def unit_seconds(word: str) -> float | None:
    """The length of the unit of time that this word spells, if it spells one."""
    word = unicodedata.normalize("NFKC", word).lower()
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, word)), None)


def read_heading(heading: str) -> Heading:
    text = unicodedata.normalize("NFKC", heading)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z\u03bc])|(?<=^t)(?=[A-Z])", " ", text).lower()
    spaced = re.sub(r"\b(x|milli|mi[ck]ro|nano|[mun\u03bc])[-_ ](?=value|axis|sec)", r"\1", spaced)
    words = re.findall(r"[^\W\d_]+", spaced)
    joined = [found for found in map(_JOINED.fullmatch, words) if found]
    named = bool(joined) or "t" in words[:1]
    units = [unit_seconds(found[2] or found[3] or "") for found in joined]
    # In m/s, the s is no unit of time.
    units += [unit_seconds(word) for word in words if named or "/" not in text]
    seconds = next(filter(None, units), None)
    if seconds and (multiple := _MULTIPLE.search(spaced)):
        seconds *= (float(multiple[2]) or 1.0) ** (-1 if multiple[1] else 1)
    bracketed = re.findall(r"[^\W\d_]+", " ".join(re.findall(r"[(\[](.*?)[)\]]", spaced)))
    stems = " ".join(found[1] or "" for found in joined)
    bare_unit = len(words) == 1 and bool(seconds) and (len(words[0]) > 3 or "sec" in words)
    return Heading(
        frozenset(words),
        timely=bool(joined) or bare_unit or words == ["ms"] or (named and bool(seconds)),
        counter=any(map(_COUNTER.fullmatch, words)) or text.strip() == "#",
        calendar=any(map(_CALENDAR.fullmatch, words)),
        seconds=seconds,
        odd_unit=not seconds and not all(map(_REMARKS.fullmatch, bracketed)),
        epoch="gps" if "gps" in stems else "unix" if re.search(_UNIX, stems) else None,
        since=origin_of(text),
    )


def origin_of(text: str) -> float | None:
    """The Unix time that follows "since" in the text. None if there is none that can be placed."""
    found = _SINCE.search(text)
    if not found or found["rest"].strip().upper() == "GPS":
        return None
    hour, minute, second = found.group(4, 5, 6)
    zone = zones.offset_zone(found["offset"] or "", "") or zones.zone_in(found["rest"])
    try:
        days = (date(*map(int, found.group(1, 2, 3))) - date(1970, 1, 1)).days
        local = days * 86400 + 3600 * int(hour or 0) + 60 * int(minute or 0) + float(second or 0)
        return zones.unix_time(local, zone)
    except ValueError:
        return None
