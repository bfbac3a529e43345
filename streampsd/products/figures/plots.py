"""Figures of a span of a monitor, and of the spectra before and after an alarm."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure

from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.core.gpstime import utc_text
from streampsd.instruments.motion import motion_of
from streampsd.products.figures.axes import BESIDE, TimeAxis, heading, note, plain_ticks
from streampsd.products.figures.colours import BLUE, GREY, ORANGE, RED
from streampsd.products.figures.seismic import draw_levels
from streampsd.products.figures.snippet import draw_snippet, main_snippet
from streampsd.products.span import Span
from streampsd.products.text.events import band_of, count_text, label_of, labels, style_of
from streampsd.products.text.quantities import (
    asd_unit,
    band_text,
    counted,
    printable,
    rough_duration,
)
from streampsd.store.rows.spectrum import Spectrum
from streampsd.store.spectrogram import spectrogram

# With more alarms and returns than this, the bars for their bands would hide the spectrogram.
_MOST_BARS = 40
# Each column of the spectrogram must be wider than a pixel, or a loud one could vanish.
_COLUMNS = 600
_MARKERS = {
    "alarm": ("D", RED),
    "return": ("o", "#1a7f37"),
    "transient": ("v", "#c78500"),
    "line": ("^", "#7a3db8"),
    "gap": ("s", "#57606a"),
    "state": ("P", BLUE),
}


def overview(spans: Sequence[Span]) -> Figure:
    """Draw each monitor's spectrum, events, spectrogram, trends and one snippet, side by side."""
    height = 11 + 3.5 * any(map(_is_seismic, spans))
    snippets = [main_snippet(span) for span in spans]
    heights = [height] + [4.5] * any(snippets)
    figure = Figure(figsize=(10.5 * len(spans), sum(heights)), layout="constrained")
    panels = figure.subfigures(len(heights), len(spans), squeeze=False, height_ratios=heights)
    for column, span, snippet in zip(panels.T, spans, snippets, strict=True):
        _draw_monitor(column[0], span)
        if snippet:
            draw_snippet(column[1], *snippet)
    return figure


def change_figure(event: Event, before: Spectrum, after: Spectrum, unit: str) -> Figure:
    """Draw the spectra before and after an event, and their ratio of power."""
    figure = Figure(figsize=(10.5, 3.4), layout="constrained")
    spectra, ratio = figure.subplots(1, 2)
    _draw_spectrum(spectra, before, BLUE, "before")
    _draw_spectrum(spectra, after, ORANGE, "after")
    _label_spectra(spectra, after, unit)
    spectra.legend(frameon=False)
    edges = np.geomspace(after.frequencies[0], after.frequencies[-1], 121)
    ratio.stairs(10 ** (after.band_means(edges) - before.band_means(edges)), edges, baseline=None)
    ratio.axhline(1, color=GREY, linewidth=0.8)
    if band := band_of(event):
        ratio.axvspan(*band, color=ORANGE, alpha=0.12, lw=1)
    _label_spectra(ratio, after, unit)
    ratio.set_ylabel("Power after / before")
    _ratio_axis(ratio)
    ratio.yaxis.set_major_formatter(_with_decibels)
    return figure


def rendered(figure: Figure, kind: str) -> bytes:
    """Give a figure as the bytes of a "png", "pdf" or "svg" file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=120)
    return buffer.getvalue()


def _draw_monitor(panel: SubFigure, span: Span) -> None:
    time_axis = TimeAxis(span.start, span.end)
    heading(panel, span)
    drawers = [
        (_draw_events, 0.14 * len(labels(span.events.counts))),
        (_draw_spectrogram, 3.0),
        (_draw_band_rms, 1.7),
    ]
    for name, drawer in (("wander_sd", _draw_wander), ("bns_range_mpc", _draw_range)):
        drawers += [(drawer, 1.3)] * span.has_values(name)
    spectra = [_draw_last_spectrum] + [draw_levels] * _is_seismic(span)
    heights = [3.4] * len(spectra) + [height for _, height in drawers]
    every = list(panel.subplots(len(heights), 1, height_ratios=heights))
    timed = every[len(spectra) :]
    for axes, draw_spectrum in zip(every, spectra, strict=False):
        draw_spectrum(axes, span)
    for axes, (draw, _) in zip(timed, drawers, strict=True):
        draw(axes, span, time_axis)
    for axes in timed:
        axes.set_xlim(0, time_axis(span.end))
        axes.tick_params(labelbottom=axes is timed[-1])
    timed[-1].set_xlabel(time_axis.label)
    panel.align_ylabels()


def _is_seismic(span: Span) -> bool:
    """Tell whether it has a response to ground motion, and reaches periods over 1 s."""
    attributes = span.newest.attributes
    is_motion = attributes["settings"].get("response") and motion_of(attributes["unit"])
    return bool(is_motion and span.newest.frequencies[0] < 1)


def _draw_last_spectrum(axes: Axes, span: Span) -> None:
    last, baseline = span.last_spectrum(), span.reader.baseline()
    if last is None:
        note(axes, "The spectra of this span are deleted or damaged")
        return
    if baseline is not None:
        axes.plot(baseline.frequencies, _asd(baseline)[1], color=ORANGE, lw=0.8, label="baseline")
    _draw_spectrum(axes, last, BLUE, "median")
    axes.collections[-1].set_label("90% interval")
    _label_spectra(axes, last, last.unit)
    # A few bins with a very wide interval must not flatten the whole curve.
    curves = np.concatenate([_asd(each)[1] for each in (last, baseline) if each])
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, np.nanmin(curves) / 5), min(top, np.nanmax(curves) * 5))
    pooled = counted(last.pool_segments, "segment")
    axes.set_title(f"Rolling posterior at {utc_text(last.gps_end)}, from {pooled}", fontsize=10)
    axes.legend(**BESIDE, fontsize=9)


def _draw_spectrum(axes: Axes, spectrum: Spectrum, colour: str, label: str) -> None:
    low, median, high = _asd(spectrum)
    axes.plot(spectrum.frequencies, median, color=colour, linewidth=0.8, label=label)
    axes.fill_between(spectrum.frequencies, low, high, color=colour, alpha=0.3, linewidth=0)


def _label_spectra(axes: Axes, spectrum: Spectrum, unit: str) -> None:
    axes.set(
        xscale="log", yscale="log", xlim=spectrum.frequencies[[0, -1]], xlabel="Frequency [Hz]"
    )
    per_root = asd_unit(printable(unit), "\N{SQUARE ROOT}Hz")
    axes.set_ylabel(f"ASD [{per_root}]", parse_math=False)
    plain_ticks(axes.xaxis)
    axes.grid(which="both", alpha=0.2)


def _draw_events(axes: Axes, span: Span, time_axis: TimeAxis) -> None:
    counts = span.events.counts
    rows = labels(counts)
    for row, label in enumerate(rows):
        events = [event for event in span.marks if label_of(event) == label]
        for style in dict.fromkeys(map(style_of, events)):
            times = time_axis([event.gps for event in events if style_of(event) == style])
            marker, colour = _MARKERS[style]
            axes.scatter(times, np.full(len(times), -row), 22, colour, marker=marker, clip_on=False)
    axes.set_yticks(-np.arange(len(rows)), [count_text(counts[label], label) for label in rows])
    axes.set_ylim(0.5 - len(rows), 0.5)
    axes.tick_params(length=0, labelsize=8, labelleft=False, labelright=True)
    axes.grid(axis="y", alpha=0.25)
    axes.set_frame_on(False)


def _draw_spectrogram(axes: Axes, span: Span, time_axis: TimeAxis) -> None:
    picture = spectrogram(span.reader, span.start, span.end, columns=_COLUMNS, bands=256)
    kept = np.isfinite(picture.log10_psd)
    if not kept.any():
        note(axes, "The spectra of this span are deleted or damaged")
        return
    reference = np.ma.median(np.ma.masked_invalid(picture.log10_rolling_psd), axis=0).filled(np.nan)
    against = "median rolling PSD"
    if (baseline := span.reader.baseline()) is not None:
        pinned = baseline.band_means(picture.frequency_edges)
        if np.isfinite(pinned).any():
            reference, against = pinned, "baseline"
    excess = picture.log10_psd - reference
    limit = 10 ** np.clip(np.nanquantile(np.abs(excess), 0.9), math.log10(2), 2)
    mesh = axes.pcolormesh(
        time_axis(picture.gps_edges),
        picture.frequency_edges,
        10**excess.T,
        norm=LogNorm(1 / limit, limit),
        cmap="RdBu_r",
        rasterized=True,
    )
    axes.set(yscale="log", ylabel="Frequency [Hz]", facecolor="#b9bec4")
    axes.set_ylim(*picture.frequency_edges[[0, -1]])
    # The frame would cover a loud first or last column.
    axes.spines[["left", "right"]].set_visible(False)
    plain_ticks(axes.yaxis)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.02, 0, 0.025, 1)), extend="both")
    bar.set_label(f"Segment power /\n{against}")
    plain_ticks(bar.ax.yaxis)
    bar.ax.yaxis.set_major_formatter(_with_decibels)
    alarms = [event for event in span.marks if event.alarm or event.is_return]
    for event in alarms if len(alarms) <= _MOST_BARS else ():
        if band := band_of(event):
            colour = "black" if event.alarm else _MARKERS["return"][1]
            axes.plot(time_axis([event.gps] * 2), band, color=colour, lw=1.2, marker="_", ms=9)


def _draw_band_rms(axes: Axes, span: Span, time_axis: TimeAxis) -> None:
    """Draw each band divided by its own median, since their levels can be decades apart."""
    traces: dict[tuple[str, str], list[tuple[Floats, Floats]]] = {}
    for part, rows in span.pieces:
        times, values = span.trace("band_rms", part, rows)
        for index, edges in enumerate(part.rms_bands):
            key = band_text(*edges), printable(part.attributes["unit"])
            traces.setdefault(key, []).append((times, values[:, :, index]))
    for index, ((band, unit), pieces) in enumerate(traces.items()):
        every = np.concatenate([values[:, 1] for _, values in pieces])
        if not np.isfinite(every).any():
            note(axes, "The instrument was not observing")
            return
        level = np.nanmedian(every)
        for times, values in pieces:
            least, median, most = values.T / level
            (line,) = axes.plot(time_axis(times), median, color=f"C{index}", linewidth=1)
            for extreme in (least, most) if span.is_long else ():
                axes.plot(time_axis(times), extreme, color=f"C{index}", linewidth=0.5, alpha=0.6)
        line.set_label(f"{band}: {level:.3g} {unit}".strip())
    axes.set(yscale="log", ylabel="RMS amplitude\n/ its median")
    if span.is_long:
        axes.set_title("Thin lines: the least and the most of any segment", fontsize=8, pad=2)
    _ratio_axis(axes)
    axes.grid(alpha=0.2)
    _band_legend(axes)


def _draw_wander(axes: Axes, span: Span, time_axis: TimeAxis) -> None:
    """The bands have the colours of the RMS above, and the legend gives each one's time scale."""
    lines: dict[str, Any] = {}
    for part, rows in span.pieces:
        times, deviations = span.trace("wander_sd", part, rows)
        seconds = part.wander_seconds(rows[-1])
        for index, edges in enumerate(part.rms_bands):
            band = band_text(*edges)
            colour = lines[band].get_color() if band in lines else f"C{len(lines)}"
            decibels = 10 / math.log(10) * deviations[:, index]
            (line,) = axes.plot(time_axis(times), decibels, color=colour, linewidth=1)
            scale = seconds[index]
            memory = f": time scale {rough_duration(scale)}" if np.isfinite(scale) else ""
            lines.setdefault(band, line).set_label(band + memory)
    axes.set_ylabel("Wander\n[dB, 1 sd]")
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.2)
    _band_legend(axes)


def _band_legend(axes: Axes) -> None:
    legend = axes.legend(**BESIDE, fontsize=7.5, handlelength=1, borderaxespad=0, labelspacing=0.15)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_range(axes: Axes, span: Span, time_axis: TimeAxis) -> None:
    for part, rows in span.pieces:
        times, values = span.trace("bns_range_mpc", part, rows)
        low, median, high = values.T
        axes.plot(time_axis(times), median, color=BLUE, linewidth=1.2)
        axes.fill_between(time_axis(times), low, high, color=BLUE, alpha=0.25, linewidth=0)
    if span.is_long:
        axes.set_title("Shaded: from the least to the most of any segment", fontsize=8, pad=2)
    axes.set_ylabel("BNS range\n[Mpc]")
    axes.grid(alpha=0.2)


def _with_decibels(power_ratio: float, _position: float) -> str:
    return f"{power_ratio:g} ({10 * math.log10(power_ratio):+.1f} dB)" if power_ratio > 0 else ""


def _ratio_axis(axes: Axes) -> None:
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 0.85), max(high, 1.2))
    plain_ticks(axes.yaxis)


def _asd(spectrum: Spectrum) -> Floats:
    return 10 ** (spectrum.log10_psd / 2)
