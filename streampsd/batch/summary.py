"""What `analyze` tells a person, before and after its work."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streampsd.batch.run import Job, Tally, why_no_rows
from streampsd.conditioning.plan import plan_for
from streampsd.core.events import KINDS
from streampsd.core.gpstime import utc_text
from streampsd.core.rows import Flag, Result
from streampsd.products.describe import describe, duration_text, printable

_FLAGS = {
    Flag.TRANSIENT: "with a transient",
    Flag.NOT_OBSERVING: "not observing",
    Flag.UNCONVERGED: "unconverged",
}


def opening(job: Job) -> Iterator[str]:
    recording, settings = job.recording, job.settings
    when = f" ({utc_text(recording.gps_start)})" if recording.gps_start > 0 else ""
    yield (
        f"{printable(recording.channel)}: {duration_text(recording.seconds)} "
        f"from GPS {recording.gps_start:.15g}{when}"
    )
    plan = plan_for(settings, recording.sample_rate)
    yield f"  {plan.describe()}, engine {settings.engine}, seed {settings.seed}"


def closing(tallies: list[Tally], store: Path, elapsed: float) -> Iterator[str]:
    for tally in tallies:
        yield ""
        yield from _monitor(tally)
    speed = sum(tally.seconds for tally in tallies) / elapsed
    yield ""
    yield f"Wrote {store} in {duration_text(elapsed)}, {speed:,.0f} times real time. Next:"
    shown = next(tally for tally in tallies if tally.last)
    where = shlex.join([str(store), "--monitor", shown.job.name])
    yield f"  streampsd plot {where} --out psd.png"
    if shown.last:
        middle = shown.last.row.gps_start + shown.seconds / shown.rows / 2
        yield f"  streampsd export {where} --gps {middle:.15g} --out psd.txt"


def _monitor(tally: Tally) -> Iterator[str]:
    title = f"Monitor {printable(tally.job.name)}"
    if tally.last is None:
        yield f"{title}: no rows, since {why_no_rows(tally)}"
        return
    flagged = "".join(f", {n} {text}" for flag, text in _FLAGS.items() if (n := tally.flags[flag]))
    yield f"{title}: {_counted(tally.rows, 'segment')} ({duration_text(tally.seconds)}){flagged}"
    yield from _noise(tally.last, tally.job.settings.unit)
    if dropped := [f"{count} {reason}" for reason, count in tally.dropped.items() if count]:
        yield f"  Pieces of data left out: {', '.join(dropped)}"
    yield f"  Events: {', '.join(_counted(tally.kinds[kind], kind) for kind in KINDS)}"
    for event in sorted(tally.events, key=lambda event: event.gps):
        yield f"    +{event.gps - tally.job.recording.gps_start:.1f} s  {describe(event)}"
    if more := tally.kinds.total() - len(tally.events):
        yield f"    and {more} more: see streampsd events"


def _noise(last: Result, unit: str) -> Iterator[str]:
    """At the band's geometric middle, or at the nearest bin that is no line."""
    row = last.row
    middle = int(np.searchsorted(last.frequencies, np.sqrt(last.frequencies[[0, -1]].prod())))
    near = np.arange(max(middle - 2, 0), min(middle + 3, len(last.frequencies)))
    at = near[np.argsort(row.log10_rolling_psd[1, near])[len(near) // 2]]
    low, median, high = 10 ** (row.log10_rolling_psd[:, at] / 2)
    yield (
        f"  Noise at the end, at {last.frequencies[at]:.4g} Hz: {median:.3g} {unit}/sqrt(Hz) "
        f"(90%: {low:.3g} to {high:.3g}), from {_counted(row.pool_segments, 'segment')}"
    )
    if np.isfinite(row.bns_range_mpc).all():
        low, median, high = row.bns_range_mpc
        yield f"  Binary neutron star range: {median:.1f} Mpc (90%: {low:.1f} to {high:.1f})"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
