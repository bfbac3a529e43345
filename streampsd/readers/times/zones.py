"""Time zones, as a table's cells, headings and header name them."""

import re
from datetime import UTC, datetime
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

from streampsd.core.errors import InputError

OFFSET = r"[+-]\d\d?(?::?\d\d)?"

# Hours east of UTC. CST, IST and BST are left out, since each has several meanings.
_HOURS = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2,
    "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6,
    "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "SAST": 2, "ACST": 9.5, "ACDT": 10.5,
}  # fmt: skip
_REGIONS = "Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US"
_REGION = rf"(?<![a-z])(?:{_REGIONS}|Canada)/[a-z_/-]{{2,}}[a-z](?:[+-]?\d+)?"
_LOWER_CASE = "|".join(name for name in _HOURS if name[2:] and name not in ("WET", "WEST"))
# In order of preference. The last two are zones that we cannot place, and are refused later.
_IN_TEXT = (
    f"(?i){_REGION}",
    rf"(?i:UTC|GMT) ?{OFFSET}(?:\.\d+)?|(?<![\w:])[+-]\d\d:?\d\d(?![\w:])|(?<=\(){OFFSET}(?=\))",
    rf"(?<![A-Za-z])(?:{'|'.join(_HOURS)}|(?i:{_LOWER_CASE}))(?![A-Za-z])"
    rf"|(?<=[a-z])(?:{_LOWER_CASE})(?![A-Za-z])",
    r"(?<![A-Za-z])(?:[ABCGIN]ST|[ACN]DT|[CEMP]T|TAI|GPST|cst|cdt|ist|bst)(?![A-Za-z])"
    r"|(?<=[(\[])(?!L[SD]?T|DST)[A-Z]{1,3}T(?=[)\]])",
    r"(?i)(?:eastern|central|mountain|pacific|europe(?:an)?)(?: time|(?=[)\]]))"
    r"|(?<!\w)(?!local)\w+ (?:standard|daylight|summer) time",
)
# Other spellings, each with the one that the patterns above know.
_SPELLINGS = {
    "[\N{MINUS SIGN}\N{EN DASH}]": "-",
    r"(?i)zulu|universal time|utc(?=time|date)|(?<=[a-z])utc": " UTC ",
    r"(?i)(?<=utc|gmt)[ _]*(?:plus|\+)[ _]*(?=[\d:.]+ ?h?(?:[)\]]|$))": "+",
    r"(?i)(?<=utc|gmt)[ _]*(?:minus|-)[ _]*(?=[\d:.]+ ?h?(?:[)\]]|$))": "-",
    rf"(?i)(?<![a-z])(?!us_(?!east|cent|moun|paci))({_REGIONS})_(?=[a-z_]+$)": r"\1/",
}
OFFSET_KEY = r"(?:utc|gmt|tz|zone)[ _]?offset|time[ _]?zone"
"""Under such a heading, or after it in a header, a bare number is an offset from UTC."""
_HEADER_LINE = re.compile(
    rf"(?i)\b(?:{OFFSET_KEY}|tz|zeitzone|time(?:stamp)?s (?:are in|are|in))(?![a-z]).+"
)
_NUMBER = r"[+-]?\d+(?:[.:]\d+)?"
# Rows may be this far out of order, in seconds, without the clocks having been put back.
_MOST_DISORDER_S = 120.0


def zone_in(text: str) -> str:
    """Return the zone that a heading names, such as GMT-07:00 or Europe/Berlin, or else ""."""
    for spelling, usual in _SPELLINGS.items():
        text = re.sub(spelling, usual, text)
    for pattern in _IN_TEXT:
        if found := re.search(pattern, text):
            return found[0] if "/" in found[0] or " " in found[0] else found[0].upper()
    city = re.search(r"[(\[]([A-Z][a-z]{3,}(?: [A-Z][a-z]+)?)[)\]]", text)
    names = sorted(_regions().values()) if city else []
    return next((n for n in names if city and n.endswith("/" + city[1].replace(" ", "_"))), "")


def zone_in_header(header: str) -> str:
    """Return the zone that a line such as "Time zone: UTC+2" gives, or else an empty string."""
    for line in _HEADER_LINE.findall(header):
        key, number, rest = [*re.split(rf"[:=,;\s\"]+({_NUMBER})", line, maxsplit=1), "", ""][:3]
        if number and re.fullmatch(
            rf"(?i)(?:{OFFSET_KEY}|tz)(?:[ _(]*(?:offset|[hms]\w*+)\)?)*", key
        ):
            return offset_zone(number, f"{key} {rest}")
        if zone := zone_in(re.sub(r"(?i)^(utc|gmt)[ _]?offset", "", line)):
            return zone
    # The header may be a small table, with the zone below its heading.
    region = re.search(rf"(?is)time[ _]?zone.*?({_REGION})", header)
    return region[1] if region else ""


@lru_cache(maxsize=64)
def offset_zone(cell: str, words: str) -> str:
    """Turn a bare number into a zone. It counts hours, unless `words` name minutes or seconds."""
    if not re.fullmatch(_NUMBER, cell):
        return cell
    unit = re.search(r"(?i)(?<![a-z])(?:(min(?:ute)?s?)|s|sec(?:ond)?s?)(?![a-z])", words)
    if unit and ":" not in cell:
        return f"{float(cell) / (60 if unit[1] else 3600):+g}"
    return cell if cell[0] in "+-" else f"+{cell}"


def is_zone(cell: str) -> bool:
    """Whether a cell is surely a zone, even under a heading that does not say so."""
    return bool(re.fullmatch(rf"{_LOWER_CASE}|[+-](0\d|1[0-4]):?(00|30|45)", cell))


@lru_cache(maxsize=64)
def fixed_offset(zone: str) -> int:
    """Return the seconds by which an abbreviation or an offset is ahead of UTC. Empty means UTC."""
    hours = _HOURS.get(zone.strip() or "UTC")
    if found := re.search(r"([+-])(\d\d?(?:\.\d+)?)(?::?([0-5]\d))?$", zone):
        hours = int(f"{found[1]}1") * (float(found[2]) + int(found[3] or 0) / 60)
    if hours is None or abs(hours) > 14:
        raise _unknown(zone.strip())
    return round(3600 * hours)


def unix_time(local: float, zone: str, previous: float | None = None) -> float:
    """Convert a wall-clock time, in seconds since 1970 began in `zone`, to Unix time.

    When summer time ends, an hour occurs twice. The first is taken, unless that would go back
    from `previous`, the Unix time of the row above.
    """
    if "/" not in zone:
        return local - fixed_offset(zone)
    first, second = (local - offset for offset in _offsets(zone, local // 60 * 60))
    went_back = previous is not None and first < previous - _MOST_DISORDER_S
    return max(first, second) if went_back else first


@lru_cache(maxsize=16)
def _offsets(zone: str, local: float) -> tuple[float, float]:
    """Return a region's UTC offset in seconds, for each time that its clocks show `local`."""
    if zone.lower() not in _regions():
        raise _unknown(zone)
    region = ZoneInfo(_regions()[zone.lower()])
    shown = datetime.fromtimestamp(local, UTC)
    first, second = (local - shown.replace(tzinfo=region, fold=n).timestamp() for n in (0, 1))
    return first, second


@cache
def _regions() -> dict[str, str]:
    """Return the names of the IANA time zones, by their spelling in lower case."""
    return {name.lower(): name for name in available_timezones()}


def _unknown(zone: str) -> InputError:
    return InputError(
        f"the time zone {zone} is unknown or has several meanings; "
        "write +hh:mm, or a name such as Europe/Berlin"
    )
