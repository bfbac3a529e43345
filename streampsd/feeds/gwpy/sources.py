"""Requests to one named source of detector data, through gwpy."""

import re
from dataclasses import dataclass
from typing import Any

from streampsd.assembly.stretch import nominal_rate
from streampsd.core.errors import StreampsdError
from streampsd.core.samples import Chunk

_TIMEOUT_SECONDS = 120
# gwpy tells a hole from a fault only in words. Anything else counts as a fault, and is retried.
_NO_DATA = re.compile(
    r"Cannot find a GWOSC dataset|Missing segments|No \S+ URLs found"
    r"|Cannot locate the following channel|data were not found|gap in the data",
    re.IGNORECASE,
)


class SourceError(StreampsdError):
    pass


@dataclass(frozen=True)
class Source:
    name: str
    host: str | None
    port: int | None
    frametype: str | None
    sample_rate: int | None

    def samples(self, channel: str, start: int, end: int) -> Chunk | None:
        """None if the source does not have all of the span. Raises SourceError."""
        return self._get("TimeSeries", channel, start, end)

    def states(self, channel: str, start: int, end: int) -> Chunk | None:
        return self._get(
            "StateVector" if self.name == "gwosc" else "TimeSeries", channel, start, end
        )

    def _get(self, kind: str, channel: str, start: int, end: int) -> Chunk | None:
        series_type = getattr(_timeseries(), kind)
        # GWOSC's channel names change from release to release; the detector is enough.
        name = channel.partition(":")[0] if self.name == "gwosc" else channel
        try:
            series = series_type.get(name, start, end, **self._options())
        except Exception as error:  # gwpy passes on whatever its clients raise.
            cause = error.exceptions[-1] if isinstance(error, ExceptionGroup) else error
            if _NO_DATA.search(str(cause)):
                return None
            raise SourceError(f"{type(cause).__name__}: {cause}") from None
        if series.span[1] < end - 1e-3 - series.dt.value:
            return None
        return Chunk(
            channel, float(series.t0.value), nominal_rate(1 / series.dt.value), series.value
        )

    def _options(self) -> dict[str, Any]:
        """Whatever is left open, gwpy would try every choice for."""
        if self.name == "nds2":
            return {"source": "nds2", "host": self.host, "port": self.port}
        if self.name == "datafind":
            options = {"host": self.host, "frametype": self.frametype, "urltype": "file"}
            return {"source": "gwdatafind", **options}
        from gwosc.api import v2

        # The client would keep every answer for ever, also that there are no data yet.
        v2.JSON_CACHE.clear()
        return {
            "source": "gwosc",
            "host": self.host or "https://gwosc.org",
            "sample_rate": self.sample_rate or 4096,
            "format": "hdf5",
            "cache": False,
            "timeout": _TIMEOUT_SECONDS,
        }


def _timeseries() -> Any:
    from astropy.utils import iers

    # Or astropy would fetch tables of leap seconds, which no setting asked for.
    iers.conf.auto_download = False
    from gwpy import timeseries

    return timeseries
