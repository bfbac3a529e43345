"""GPS seconds to and from UTC, with no download."""

from bisect import bisect_right
from datetime import UTC, datetime

from streampsd.core.errors import InputError

_EPOCH_UNIX = 315964800

# The first day of the month after each leap second since the GPS epoch.
_LEAP_MONTHS = (
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7),
    (1993, 7), (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7),
    (2015, 7), (2017, 1),
)  # fmt: skip
_LEAPS_UNIX = [datetime(year, month, 1, tzinfo=UTC).timestamp() for year, month in _LEAP_MONTHS]
_LEAPS_GPS = [unix - _EPOCH_UNIX + count for count, unix in enumerate(_LEAPS_UNIX, start=1)]


def gps_from_unix(unix: float) -> float:
    return unix - _EPOCH_UNIX + bisect_right(_LEAPS_UNIX, unix)


def unix_from_gps(gps: float) -> float:
    return gps + _EPOCH_UNIX - bisect_right(_LEAPS_GPS, gps)


def utc_text(gps: float) -> str:
    """The time as people read it, to a tenth of a second."""
    moment = datetime.fromtimestamp(round(unix_from_gps(gps), 1), UTC)
    return f"{moment:%Y-%m-%d %H:%M:%S}.{round(moment.microsecond / 1e5)} UTC"


def parse_time(text: str) -> float:
    """GPS seconds from a GPS number or an ISO date, which is UTC unless it names a zone."""
    try:
        gps = float(text)
    except ValueError:
        pass
    else:
        if abs(gps) < 1e11:
            return gps
    try:
        moment = datetime.fromisoformat(text.strip().removesuffix("UTC").strip())
    except ValueError:
        raise InputError(f"{text!r} is neither GPS seconds nor an ISO date") from None
    return gps_from_unix(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
