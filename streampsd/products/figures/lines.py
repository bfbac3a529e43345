"""The picture of one line's history: its frequency and its RMS against time."""

import numpy as np
from matplotlib.figure import Figure

from streampsd.core.line import Line
from streampsd.products.figures.axes import TimeAxis
from streampsd.products.figures.colours import BLUE, ORANGE
from streampsd.products.text.lines import title
from streampsd.products.text.quantities import printable
from streampsd.store.lines import LineHistory


def history_figure(line: Line, history: LineHistory) -> Figure:
    figure = Figure(figsize=(10.5, 4.6), layout="constrained")
    upper, lower = figure.subplots(2, 1, sharex=True)
    times, curves = history.curves()
    time_axis = TimeAxis(history.gps[0], times[-1])
    x = time_axis(times)
    for axes, key, colour in ((upper, "frequency", BLUE), (lower, "rms", ORANGE)):
        low, median, high = curves[key]
        axes.plot(x, median, color=colour, lw=1.2, marker=".", ms=2)
        axes.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)
        axes.grid(alpha=0.25)
        # The interval of a line's first row is wide, and must not flatten the rest.
        least, most = np.nanmin(median), np.nanmax(median)
        if margin := np.nanmedian(high - low) + 0.05 * (most - least):
            axes.set_ylim(max(least - margin, least / 2), most + margin)
    upper.ticklabel_format(axis="y", useOffset=False)
    upper.set_ylabel("Frequency [Hz]")
    upper.set_title(title(line)[:100], loc="left", parse_math=False)
    if np.nanmax(curves["rms"][1]) > 10 * np.nanmin(curves["rms"][1]):
        lower.set_yscale("log")
    lower.set_ylabel(f"RMS [{printable(history.unit) or 'input units'}]", parse_math=False)
    lower.set_xlabel(time_axis.label)
    return figure
