"""The headings, ticks and notes that the pictures share."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from streampsd.products.figures.colours import GREY, RED
from streampsd.products.span import Span
from streampsd.products.text.events import headline
from streampsd.products.text.quantities import counted, printable, time_text
from streampsd.site.alarms import standing_in

_TITLE_CHARACTERS = 100
_TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60))
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")
# These options put a legend outside the axes, where it hides no data.
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.005, 1), "frameon": False}


class TimeAxis:
    """Places GPS times on an axis that counts from its start, in a unit that suits its length."""

    def __init__(self, start: float, end: float) -> None:
        fitting = (each for each in _TIME_UNITS if end - start > 5 * each[1])
        unit, self._seconds = next(fitting, ("seconds", 1))
        self._start, self.label = start, f"Time [{unit}] from {time_text(start)}"

    def __call__(self, gps: Any) -> Any:
        return (np.asarray(gps) - self._start) / self._seconds


def heading(panel: SubFigure, span: Span) -> None:
    """Write the monitor's name and standing alarms above a panel, and its response below."""
    names = dict.fromkeys(filter(None, [span.reader.name, span.reader.channel]))
    title, alarms = (
        printable("   ".join(names))[:_TITLE_CHARACTERS],
        standing_in(span.reader, span.end),
    )
    if alarms:
        standing = f"{counted(len(alarms), 'standing alarm')}; the last: {headline(alarms[-1])}"
        title += f"\n{textwrap.fill(standing, _TITLE_CHARACTERS)}"
    colour = RED if alarms else "black"
    panel.suptitle(title, fontweight="bold", fontsize=11, color=colour, parse_math=False)
    if response := span.newest.attributes.get("response"):
        text = printable(f"Response: {response}")[:170]
        panel.supxlabel(text, fontsize=8, color=GREY, parse_math=False)


def plain_ticks(axis: Any) -> None:
    """Label a log axis with plain numbers, as many as its range allows."""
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


def note(axes: Axes, text: str) -> None:
    """Show a sentence in place of a plot that has no data."""
    axes.text(0.5, 0.5, text, ha="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
