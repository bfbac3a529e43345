"""Pictures of a span of a monitor, and of one change."""

import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.core.gpstime import utc_text
from streampsd.products.colours import BLUE, GREY, ORANGE, RED
from streampsd.products.describe import band_text, counted, printable, time_text
from streampsd.products.span import Span
from streampsd.store.spectrogram import spectrogram
from streampsd.store.spectrum import Spectrum

_MARKS = {
    "change": ("D", RED),
    "transient": ("v", "#c78500"),
    "line": ("^", "#7a3db8"),
    "gap": ("s", "#57606a"),
}
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")
# Outside the axes, where it hides no data.
_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False}


@dataclass(frozen=True)
class _Clock:
    """Places GPS times on an axis that counts from the start of the span."""

    zero: float
    seconds: float
    unit: str

    @classmethod
    def of(cls, span: Span) -> "_Clock":
        units = ((86400, "days"), (3600, "hours"), (60, "minutes"))
        fitting = (unit for unit in units if span.end - span.start > 5 * unit[0])
        return cls(span.start, *next(fitting, (1, "seconds")))

    def __call__(self, gps: Any) -> Any:
        return (np.asarray(gps) - self.zero) / self.seconds


def overview(spans: Sequence[Span]) -> Figure:
    """Monitors side by side."""
    figure = Figure(figsize=(10.5 * len(spans), 11), layout="constrained")
    for panel, span in zip(figure.subfigures(1, len(spans), squeeze=False)[0], spans, strict=True):
        _draw_monitor(panel, span)
    return figure


def change_figure(event: Event, before: Spectrum, after: Spectrum, unit: str) -> Figure:
    figure = Figure(figsize=(10.5, 3.4), layout="constrained")
    spectra, ratio = figure.subplots(1, 2)
    _draw_spectrum(spectra, before, BLUE, "before")
    _draw_spectrum(spectra, after, ORANGE, "after")
    _label_spectra(spectra, after, unit)
    spectra.legend(frameon=False)
    edges = np.geomspace(after.frequencies[0], after.frequencies[-1], 121)
    ratio.stairs(10 ** (after.band_means(edges) - before.band_means(edges)), edges, baseline=None)
    ratio.axhline(1, color=GREY, linewidth=0.8)
    ratio.axvspan(event.details["f_low"], event.details["f_high"], color=ORANGE, alpha=0.12, lw=0)
    _label_spectra(ratio, after, unit)
    ratio.set_ylabel("Power after / before")
    _ratio_axis(ratio)
    return figure


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=120)
    return buffer.getvalue()


def _draw_monitor(panel: SubFigure, span: Span) -> None:
    reader, clock = span.reader, _Clock.of(span)
    names = dict.fromkeys(filter(None, [reader.name, reader.channel]))
    panel.suptitle(printable("   ".join(names))[:90], fontweight="bold", parse_math=False)
    ranged = np.isfinite(reader.values("bns_range_mpc", span.start, span.end, most=500)).any()
    heights = [3.4, 0.55, 3.0, 1.7] + [1.3] * bool(ranged)
    spectrum, *timed = panel.subplots(len(heights), 1, height_ratios=heights)
    _draw_last_spectrum(spectrum, span)
    _draw_events(timed[0], span, clock)
    _draw_spectrogram(timed[1], span, clock)
    _draw_band_rms(timed[2], span, clock)
    if ranged:
        _draw_range(timed[3], span, clock)
    for axes in timed:
        axes.set_xlim(0, clock(span.end))
        axes.tick_params(labelbottom=axes is timed[-1])
    timed[-1].set_xlabel(f"Time [{clock.unit}] from {time_text(span.start)}")
    panel.align_ylabels()


def _draw_last_spectrum(axes: Axes, span: Span) -> None:
    last, baseline = span.last_spectrum(), span.reader.baseline()
    if last is None:
        _note(axes, "Retention has deleted the spectra of this span")
        return
    if baseline is not None:
        axes.plot(baseline.frequencies, _asd(baseline)[1], color=ORANGE, lw=0.8, label="baseline")
    _draw_spectrum(axes, last, BLUE, "median")
    axes.collections[-1].set_label("90% interval")
    _label_spectra(axes, last, span.reader.unit)
    pooled = counted(last.pool_segments, "segment")
    axes.set_title(f"Rolling posterior at {utc_text(last.gps_end)}, of {pooled}", fontsize=10)
    axes.legend(**_BESIDE, fontsize=9)


def _draw_spectrum(axes: Axes, spectrum: Spectrum, colour: str, label: str) -> None:
    low, median, high = _asd(spectrum)
    axes.plot(spectrum.frequencies, median, color=colour, linewidth=0.8, label=label)
    axes.fill_between(spectrum.frequencies, low, high, color=colour, alpha=0.3, linewidth=0)


def _label_spectra(axes: Axes, spectrum: Spectrum, unit: str) -> None:
    axes.set(
        xscale="log", yscale="log", xlim=spectrum.frequencies[[0, -1]], xlabel="Frequency [Hz]"
    )
    axes.set_ylabel(
        f"ASD [{printable(unit) or 'input units'} / \N{SQUARE ROOT}Hz]", parse_math=False
    )
    _plain_ticks(axes.xaxis)
    axes.grid(which="both", alpha=0.2)


def _draw_events(axes: Axes, span: Span, clock: _Clock) -> None:
    for level, (kind, (marker, colour)) in enumerate(_MARKS.items()):
        times = clock([event.gps for event in span.events.marks if event.kind == kind])
        axes.scatter(times, np.full(len(times), -level), 22, colour, marker=marker, clip_on=False)
    axes.set_yticks(-np.arange(len(_MARKS)), [counted(span.events.counts[k], k) for k in _MARKS])
    axes.set_ylim(0.5 - len(_MARKS), 0.5)
    axes.tick_params(length=0, labelsize=8, labelleft=False, labelright=True)
    axes.grid(axis="y", alpha=0.25)
    axes.set_frame_on(False)


def _draw_spectrogram(axes: Axes, span: Span, clock: _Clock) -> None:
    picture = spectrogram(span.reader, span.start, span.end, columns=900, bands=240)
    kept = np.isfinite(picture.log10_psd)
    if not kept.any():
        _note(axes, "Retention has deleted the spectra of this span")
        return
    reference = np.ma.median(np.ma.masked_invalid(picture.log10_rolling_psd), axis=0).filled(np.nan)
    against = "median rolling PSD"
    if (baseline := span.reader.baseline()) is not None:
        pinned = baseline.band_means(picture.frequency_edges)
        if np.isfinite(pinned).any():
            reference, against = pinned, "baseline"
    excess = picture.log10_psd - reference
    reach = 10 ** np.clip(np.nanquantile(np.abs(excess), 0.9), math.log10(2), 2)
    mesh = axes.pcolormesh(
        clock(picture.gps_edges),
        picture.frequency_edges,
        10**excess.T,
        norm=LogNorm(1 / reach, reach),
        cmap="RdBu_r",
        rasterized=True,
    )
    axes.set(yscale="log", ylabel="Frequency [Hz]", facecolor="#b9bec4")
    axes.set_ylim(*picture.frequency_edges[[0, -1]])
    _plain_ticks(axes.yaxis)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.02, 0, 0.025, 1)), extend="both")
    bar.set_label(f"Segment PSD / {against}")
    _plain_ticks(bar.ax.yaxis)
    changes = [event for event in span.events.marks if event.kind == "change"]
    if len(changes) <= 40:
        for event in changes:
            band = event.details["f_low"], event.details["f_high"]
            axes.plot(clock([event.gps] * 2), band, color="black", lw=1.2, marker="_", ms=9)


def _draw_band_rms(axes: Axes, span: Span, clock: _Clock) -> None:
    """Each band over its own median, since their levels can be decades apart."""
    traces: dict[str, list[tuple[Floats, Floats]]] = {}
    for part, rows in span.pieces:
        times, values = span.trace("band_rms", part, rows)
        for index, edges in enumerate(part.rms_bands):
            traces.setdefault(band_text(*edges), []).append((times, values[:, 1, index]))
    for index, (band, pieces) in enumerate(traces.items()):
        level = np.nanmedian(np.concatenate([values for _, values in pieces]))
        for times, values in pieces:
            (line,) = axes.plot(clock(times), values / level, color=f"C{index}", linewidth=1)
        line.set_label(f"{band}: {level:.3g}")
    axes.set(yscale="log", ylabel="Band RMS\n/ its median")
    _ratio_axis(axes)
    axes.grid(alpha=0.2)
    axes.legend(**_BESIDE, fontsize=8, handlelength=1, borderaxespad=0)


def _draw_range(axes: Axes, span: Span, clock: _Clock) -> None:
    for part, rows in span.pieces:
        times, values = span.trace("bns_range_mpc", part, rows)
        low, median, high = values.T
        axes.plot(clock(times), median, color=BLUE, linewidth=1.2)
        axes.fill_between(clock(times), low, high, color=BLUE, alpha=0.25, linewidth=0)
    axes.set_ylabel("BNS range\n[Mpc]")
    axes.grid(alpha=0.2)


def _ratio_axis(axes: Axes) -> None:
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.85), max(high, 1.2))
    _plain_ticks(axes.yaxis)


def _plain_ticks(axis: Any) -> None:
    """Plain numbers on a log axis, as many as its length allows."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    if decades < 0.9:
        marks = (0.5, 0.7, 1, 1.4, 2, 3, 5) if decades > 0.45 else np.arange(0.4, 3, 0.2).round(1)
        if low < 1 < high:
            axis.set_ticks([mark for mark in marks if low <= mark <= high])
        else:
            axis.set_major_locator(LogLocator(subs=range(1, 10)))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.6 else (1,)))
    axis.set_major_formatter(_PLAIN)
    axis.set_minor_formatter(NullFormatter())


def _note(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _asd(spectrum: Spectrum) -> Floats:
    return 10 ** (spectrum.log10_psd / 2)
