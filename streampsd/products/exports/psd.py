"""The PSD at one time, for other programs."""

import math
import os
import warnings
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError, StreampsdError, suggestion
from streampsd.core.gpstime import parse_time
from streampsd.core.rows import QUANTILES, Flag
from streampsd.products.text.quantities import (
    asd_unit,
    counted,
    gps_text,
    printable,
    psd_unit,
    time_text,
)
from streampsd.store.reader import MonitorReader, open_monitor
from streampsd.store.rows.schema import SPECTRA
from streampsd.store.rows.spectrum import Posterior, Spectrum

if TYPE_CHECKING:
    from gwpy.frequencyseries import FrequencySeries

# No change is raised later than the longest memory that the settings allow.
_LONGEST_DELAY_SEGMENTS = 1024

_FLAG_CAVEATS = {
    "rolling": {Flag.NOT_OBSERVING: "the detector was not observing"},
    "segment": {
        Flag.NOT_OBSERVING: "the detector was not observing",
        Flag.TRANSIENT: "the segment holds a transient",
        Flag.UNCONVERGED: "the segment's sampler did not converge",
    },
}


def read_psd(
    store: str | os.PathLike[str],
    time: Any,
    *,
    monitor: str | None = None,
    posterior: Posterior = "rolling",
    quantile: float = 0.5,
    asd: bool = False,
    pad: bool = False,
) -> "FrequencySeries":
    """Reads one spectrum from a store, as a gwpy FrequencySeries. It needs gwpy.

    Warning: gwpy's `whiten(asd=...)` takes a spectrum to start at 0 Hz, whatever its `f0` is. Ours
    starts with the monitor's band, so without `pad=True` gwpy silently whitens each frequency by
    the wrong value.

    The spectrum is the noise as a Hann window of the monitor's segment length sees it. For another
    window or length, use `psd_for`.

    Args:
        store: The folder that `analyze` or the daemon wrote.
        time: Any time in the wanted segment: GPS seconds, an ISO date, a datetime (UTC unless it
            has a zone) or an astropy Time.
        monitor: The monitor's name, which a store of one monitor does not need.
        posterior: "rolling" also uses earlier segments, and "segment" only that one.
        quantile: 0.5 for the median, or 0.05 or 0.95 for an end of the 90% interval.
        asd: Whether to return the square root of the one-sided PSD.
        pad: Whether to extend the series from 0 Hz to the input's Nyquist frequency. It is
            infinite outside the monitor's band, so that whitening removes those frequencies.

    Raises:
        InputError: The time has no spectrum. The message says why.

    Warns:
        UserWarning: The noise had changed by that time, but the change was not yet detected.

    Example:
        >>> import streampsd
        >>> psd = streampsd.read_psd("psd.zarr", 1400000060)
        >>> high = streampsd.read_psd("psd.zarr", 1400000060, quantile=0.95)
        >>> bool((psd < high).all())
        True
    """
    if quantile not in QUANTILES:
        raise InputError(f"quantile must be one of {QUANTILES}, not {quantile!r}")
    if posterior not in SPECTRA:
        raise InputError(f"there is no posterior {posterior!r}; {suggestion(posterior, SPECTRA)}")
    reader, gps = open_monitor(Path(store), monitor), _gps(time)
    spectrum = spectrum_for(reader, gps, posterior)
    for caveat in caveats(reader, gps, spectrum):
        warnings.warn(caveat, stacklevel=2)
    frequencies = spectrum.frequencies
    values = 10 ** ((0.5 if asd else 1.0) * spectrum.log10_psd[QUANTILES.index(quantile)])
    first, step = frequencies[0], (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    if pad:
        below = round(first / step)
        total = round(_attributes(reader, spectrum)["sample_rate"] / step) // 2 + 1
        first = 0.0
        values = np.pad(values, (below, total - below - len(values)), constant_values=np.inf)
    return _frequency_series(reader, spectrum, values, first, step, asd)


def spectrum_for(reader: MonitorReader, gps: float, posterior: Posterior) -> Spectrum:
    """Read the spectrum at a GPS time, or raise InputError with the reason why there is none."""
    spectrum = reader.spectrum_at(gps, posterior)
    if spectrum is None:
        raise InputError(
            f"monitor {reader.name!r} has no spectrum at GPS {gps_text(gps)}: "
            + _why_missing(reader, gps)
        )
    return spectrum


def caveats(reader: MonitorReader, gps: float, spectrum: Spectrum) -> list[str]:
    """List the reasons why the spectrum may not describe the noise at that time."""
    duration = spectrum.gps_end - spectrum.gps_start
    found = []
    for event in reader.alarm_events(gps - _LONGEST_DELAY_SEGMENTS * duration, spectrum.gps_end):
        if gps < event.raised_gps:
            found.append(
                f"the noise changed at GPS {event.gps:.1f}, but the change was not raised until "
                f"{gps_text(event.raised_gps)}: this spectrum may mix the noise before and after it"
            )
    flagged = _FLAG_CAVEATS[spectrum.posterior].items()
    return found + [
        f"at GPS {gps_text(gps)} {why}" for flag, why in flagged if flag & spectrum.flags
    ]


def as_text(reader: MonitorReader, spectrum: Spectrum, *, asd: bool, quantiles: bool) -> str:
    """Frequency and median, as bilby and PyCBC read them, or frequency and each quantile."""
    kind = "ASD" if asd else "PSD"
    names = [f"{kind.lower()}_q{round(100 * quantile):02}" for quantile in QUANTILES]
    values = 10 ** (spectrum.log10_psd * (0.5 if asd else 1.0))
    if not quantiles:
        names, values = [kind.lower()], values[1:2]
    what, when = _description(reader, spectrum, asd)
    # PyCBC squares the second column unless it is told otherwise.
    pycbc = f"pycbc.psd.from_txt(file, length, delta_f, f_low, is_asd_file={asd})"
    advice = "Not for PyCBC, which would take the 5% quantile" if quantiles else f"Use {pycbc}"
    # Programs may skip three lines, so there are never more.
    header = [f"{what}. {advice}", when, " ".join(["frequency_hz", *names])]
    lines = [f"# {printable(line)}" for line in header]
    for frequency, row in zip(spectrum.frequencies.tolist(), values.T.tolist(), strict=True):
        lines.append(" ".join([repr(frequency), *(f"{value:.6e}" for value in row)]))
    return "\n".join(lines) + "\n"


def as_ligolw(reader: MonitorReader, spectrum: Spectrum, instrument: str | None) -> bytes:
    """The median PSD as XML, under the name of the instrument, the detector or the monitor."""
    from streampsd.products.exports.ligolw import psd_document
    from streampsd.products.exports.quality import detector_of

    comment = ". ".join(_description(reader, spectrum, asd=False))
    return psd_document(spectrum, instrument or detector_of(reader) or reader.name, comment)


def _description(reader: MonitorReader, spectrum: Spectrum, asd: bool) -> tuple[str, str]:
    """What the numbers are, and where they come from."""
    attributes = _attributes(reader, spectrum)
    kind, unit = ("ASD", asd_unit) if asd else ("PSD", psd_unit)
    pooled = spectrum.pool_segments if spectrum.posterior == "rolling" else 1
    duration = spectrum.gps_end - spectrum.gps_start
    response = f". Response: {note}" if (note := attributes.get("response")) else ""
    return (
        f"One-sided {kind} of {reader.name}, in {unit(spectrum.unit)}",
        f"The {spectrum.posterior} posterior, of {counted(pooled, 'segment')} up to "
        f"{time_text(spectrum.gps_end)}. It holds for a Hann window of {duration:.6g} s; for "
        f"another window use 'streampsd psd'{response}",
    )


def _attributes(reader: MonitorReader, spectrum: Spectrum) -> dict[str, Any]:
    """Those of the spectrum's own group. The rate or the response may have changed since."""
    found = reader.row_at((spectrum.gps_start + spectrum.gps_end) / 2)
    return found[0].attributes if found else reader.attributes


def _why_missing(reader: MonitorReader, gps: float) -> str:
    if reader.start_gps is None or reader.end_gps is None:
        return "it has no rows yet"
    if reader.row_at(gps):
        return reader.why_no_spectrum(gps)
    earlier, later = reader.rows_in(-math.inf, gps), reader.rows_in(gps, math.inf)
    if not earlier or not later:
        return f"its rows run from {time_text(reader.start_gps)} up to {time_text(reader.end_gps)}"
    (before, rows_before), (after, rows_after) = earlier[-1], later[0]
    start, end = before.gps_start(rows_before[-1]) + before.duration, after.gps_start(rows_after[0])
    return f"that is in a gap, from {gps_text(start)} to {gps_text(end)}"


def _gps(time: Any) -> float:
    if isinstance(time, datetime | np.datetime64):
        return parse_time(str(time))
    return parse_time(str(getattr(time, "gps", None) or getattr(time, "value", time)))


def _frequency_series(
    reader: MonitorReader, spectrum: Spectrum, values: Floats, first: float, step: float, asd: bool
) -> "FrequencySeries":
    try:
        from astropy import units
        from gwpy.detector.units import parse_unit
        from gwpy.frequencyseries import FrequencySeries
    except ImportError:
        raise StreampsdError("read_psd needs gwpy: install streampsd[gwf]") from None
    unit = parse_unit(spectrum.unit, parse_strict="silent")
    if isinstance(unit, units.UnrecognizedUnit):
        unit = units.def_unit(spectrum.unit)
    return FrequencySeries(
        values,
        unit=(unit**2 / units.Hz) ** (0.5 if asd else 1.0),
        f0=first,
        df=step,
        epoch=spectrum.gps_start,
        name=reader.name,
    )
