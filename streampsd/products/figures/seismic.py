"""The picture that seismologists read: decibels against period, between Peterson's models."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streampsd.core.gpstime import utc_text
from streampsd.instruments.peterson import noise_models, outside_models
from streampsd.products.figures.axes import BESIDE, heading, note, plain_ticks
from streampsd.products.figures.colours import GREY
from streampsd.products.figures.ppsd import STEPS_AN_OCTAVE, levels_of
from streampsd.products.span import Span
from streampsd.products.text.quantities import counted, printable, psd_unit

# The colours end where those of ObsPy's PPSD do, so that the two pictures compare.
_FULL_PERCENT = 30
_MARGIN_DECIBELS = 8


def levels_figure(spans: Sequence[Span]) -> Figure:
    """Draw each monitor's probabilistic PSD, side by side."""
    figure = Figure(figsize=(10.5 * len(spans), 6), layout="constrained")
    for panel, span in zip(figure.subfigures(1, len(spans), squeeze=False)[0], spans, strict=True):
        heading(panel, span)
        draw_levels(panel.subplots(), span)
    return figure


def draw_levels(axes: Axes, span: Span) -> None:
    """Draw one probabilistic PSD, with Peterson's models if its unit is one of motion."""
    levels, unit = levels_of(span), span.newest.attributes["unit"]
    if levels is None:
        note(axes, "No observing row of this span has a spectrum")
        return
    edges, shares = levels.histogram()
    half_step = 2 ** (0.5 / STEPS_AN_OCTAVE)
    sides = np.append(levels.periods / half_step, levels.periods[-1] * half_step)
    colours = np.ma.masked_equal(shares, 0)
    mesh = axes.pcolormesh(
        sides, edges, colours, vmin=0, vmax=_FULL_PERCENT, cmap="viridis_r", rasterized=True
    )
    bar = axes.inset_axes((1.02, 0, 0.025, 0.55))
    axes.figure.colorbar(mesh, cax=bar, extend="max", label="Segments [%]")
    axes.plot(levels.periods, levels.percentile(50), color="black", lw=1.2, label="median")
    for percent, label in ((10, "10% and 90%"), (90, None)):
        axes.plot(levels.periods, levels.percentile(percent), "k:", lw=0.9, label=label)
    shown = [np.nanpercentile(levels.decibels, [1, 99], axis=0).ravel()]
    title = f"{counted(len(levels.decibels), 'segment')} from {utc_text(span.start)}, octave means"
    periods = np.geomspace(sides[0], sides[-1], 600)
    models = noise_models(1 / periods, unit)
    if models is not None and np.isfinite(models).any():
        for model, label in zip(models, ("Peterson's\nmodels", None), strict=True):
            axes.plot(periods, model, color=GREY, lw=2, label=label)
        shown.append(models[np.isfinite(models)])
        last = span.last_spectrum()
        if last and (outside := outside_models(last.frequencies, last.log10_psd[1], unit)):
            below, above = outside
            title += f"\nAt the end, {below:.0%} of the band is below the models, {above:.0%} above"
    every = np.concatenate(shown)
    axes.set(xscale="log", xlim=sides[[0, -1]], xlabel="Period [s]")
    axes.set_ylim(every.min() - _MARGIN_DECIBELS, every.max() + _MARGIN_DECIBELS)
    axes.set_ylabel(f"PSD [dB of {printable(psd_unit(unit))}]", parse_math=False)
    axes.set_title(title, fontsize=10)
    plain_ticks(axes.xaxis)
    axes.grid(which="both", alpha=0.2)
    axes.legend(**BESIDE, fontsize=9)
