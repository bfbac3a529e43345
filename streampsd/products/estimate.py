"""The posterior of one whole series as a summary, a table and a picture."""

import io

import numpy as np

from streampsd.products.figures.colours import BLUE, GREY
from streampsd.readers import Series
from streampsd.series.posterior import Posterior

_LISTED_PEAKS = 8


def frequency_unit(series: Series) -> str:
    return "Hz" if series.time_unit == "s" else f"cycles per {series.time_unit}"


def extent(series: Series) -> str:
    """Describe the series' length and rate, and how its times were read.

    It stays one line, since programs find the later lines of the output by their position.
    """
    rate = "Hz" if series.time_unit == "s" else f"per {series.time_unit}"
    size = f"{series.samples.size} samples, {series.sample_rate:g} {rate}"
    return f"{size}. {series.timing}" if series.timing else size


def summary(posterior: Posterior, series: Series) -> list[str]:
    """Give the lines that `estimate` prints: the sampler's diagnostics, and a table of peaks."""
    found, peaks = posterior.diagnostics, posterior.peaks()
    swaps = ", ".join(f"{rate:.0%}" for rate in found.swap_rates)
    lines = [
        f"{posterior.engine}, {posterior.prewhitened:.0%} prewhitened: least ESS {found.ess:.0f}, "
        f"greatest R-hat {found.rhat:.2f}, acceptance {found.acceptance:.0%}"
        + (f", swaps {swaps}" if swaps else "")
    ]
    if not peaks:
        return [*lines, "No peak stands twice as high as its surroundings."]
    if len(peaks) > _LISTED_PEAKS:
        lines.append(f"The {_LISTED_PEAKS} highest of {len(peaks)} peaks:")
    unit, row = frequency_unit(series), "{:>24}  {:>22}  {:>15}  {:>9}  {:>11}".format
    period = f"period ({series.time_unit})"
    lines.append(row(f"peak ({unit})", "90% interval", period, "PSD", "probability"))
    for peak in peaks[:_LISTED_PEAKS]:
        period = f"{1 / peak.frequency:.4g}" if peak.frequency else "-"
        place = f"{peak.frequency:.5g}", f"{peak.low:.5g} to {peak.high:.5g}"
        lines.append(row(*place, period, f"{peak.psd:.3g}", f"{peak.probability:.2f}"))
    return lines


def table(posterior: Posterior) -> str:
    """Give a CSV of the median, the pointwise 90% interval, and the uniform 90% band."""
    curves = posterior.median, *posterior.interval(0.9), *posterior.uniform_band(0.9)
    text, header = io.StringIO(), "frequency,median,low,high,band_low,band_high"
    columns = np.column_stack([posterior.frequencies, *curves])
    np.savetxt(text, columns, ["%.12g", *["%.6g"] * len(curves)], ",", header=header, comments="")
    return text.getvalue()


def picture(posterior: Posterior, series: Series, title: str) -> bytes:
    """Draw the periodogram and the posterior as a PNG."""
    from matplotlib.figure import Figure

    from streampsd.products.figures.plots import rendered

    figure = Figure(figsize=(10.5, 5), layout="constrained")
    axes, f = figure.subplots(), posterior.frequencies
    band = posterior.uniform_band(0.9, log=True)
    axes.plot(f, posterior.periodogram, ".", color=GREY, ms=2, zorder=1, label="periodogram")
    axes.fill_between(f, *band, color=BLUE, alpha=0.12, lw=0, label="90% uniform band (log)")
    axes.fill_between(
        f, *posterior.interval(0.9), color=BLUE, alpha=0.3, lw=0, label="90% pointwise"
    )
    axes.plot(f, posterior.median, color=BLUE, lw=1, label=f"median, {posterior.engine}")
    # A long series resolves decades of frequency, which only a log axis shows.
    wide = f.size > 1000
    axes.set(xscale="log" if wide else "linear", xlim=(f[int(wide)], f[-1]), yscale="log")
    unit = frequency_unit(series)
    axes.set_xlabel(f"frequency ({unit})")
    axes.set_ylabel(
        f"PSD ({series.unit or 'unit'}² / ({unit}))".replace("(Hz)", "Hz"), parse_math=False
    )
    axes.set_title(title, parse_math=False)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.005, 1))
    return rendered(figure, "png")
