"""`streampsd analyze`: run files through monitors, into a store."""

import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from streampsd.cli.assignments import assignments
from streampsd.cli.recording import add_band, add_files
from streampsd.core.errors import InputError

if TYPE_CHECKING:
    from streampsd.batch.budgets import Witnesses
    from streampsd.batch.jobs import Job
    from streampsd.settings.analysis import Analysis
    from streampsd.settings.selection import Gate
    from streampsd.settings.witnesses import BudgetSettings

# The random numbers derive from the monitor's name. So the default is not the channel's name,
# which differs between file formats of the same data.
_DEFAULT_NAME = "main"
_FLAG_SETTINGS = ("engine", "segment", "fmin", "fmax", "seed", "response", "fill_value")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_files(parser)
    add("--out", required=True, type=Path, metavar="STORE", help="the Zarr store to write")
    add(
        "--name",
        metavar="MONITOR",
        help=f"the monitor's name (default: {_DEFAULT_NAME}, or each channel's name)",
    )
    add("--engine", metavar="E", help="the prior of the PSD (default: logspline)")
    add(
        "--channel",
        action="append",
        default=[],
        metavar="C",
        help="a channel's name or a pattern; repeatable",
    )
    add(
        "--witness",
        action="append",
        default=[],
        metavar="PATTERN",
        help="make a noise budget of each --channel from these channels; repeatable",
    )
    add(
        "--segment",
        type=float,
        metavar="S",
        help="a segment's length in seconds (default: from the rate and --fmin)",
    )
    add("--snapshots", action="store_true", help="each file is a short record, and pauses follow")
    times = parser.add_mutually_exclusive_group().add_argument
    times(
        "--time-from-name",
        metavar="FORMAT",
        help="read each snapshot's UTC time from its file's name, as strptime does",
    )
    times("--every", type=float, metavar="SECONDS", help="the time from one snapshot to the next")
    add_band(parser)
    add("--response", metavar="FILE", help="StationXML, RESP, or a table of frequency and gain")
    add("--fill-value", type=float, metavar="X", help="the number that marks a missing sample")
    add("--seed", type=int, metavar="N", help="the random seed (default 0)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="any setting of a monitor")
    add("--gate", metavar="CHANNEL=BITS", help="observing only while these bits of a mask are set")
    add("--workers", type=int, metavar="N", help="worker processes (default: one a core)")
    add("--dask", metavar="ADDRESS", help="run the analysis on this Dask scheduler's cluster")


def run(args: Namespace) -> None:
    started = time.monotonic()
    from tqdm import tqdm

    from streampsd.batch import budgets, summary
    from streampsd.batch import run as batch
    from streampsd.batch.jobs import check
    from streampsd.monitor.step import check_analysis
    from streampsd.workers.executors import open_executor

    if args.workers is not None and args.workers < 1:
        raise InputError(f"--workers must be at least 1, not {args.workers}")
    settings, budget = _settings(args)
    jobs, witnesses = _jobs(args, settings, budget)
    check_analysis(settings)
    notes = check(jobs, args.out, keep_channels=args.name is None)
    print(*summary.opening(jobs, args.out, notes), sep="\n", flush=True)
    for warning in summary.warnings(jobs):
        print(f"streampsd: warning: {warning}", file=sys.stderr)
    spread = args.dask or (len(jobs) > 1 and args.workers != 1)
    total = sum(job.recording.seconds for job in jobs) * (2 if witnesses else 1)
    bar = "{l_bar}{bar}| {n:.0f} of {total:.0f} s [{elapsed} < {remaining}]"
    with (
        open_executor(args.workers, args.dask) if spread else nullcontext() as pool,
        tqdm(total=total, bar_format=bar, disable=None, leave=False) as shown,
    ):

        def progress(seconds: float) -> None:
            shown.update(min(seconds, total - shown.n))

        tallies = batch.run(jobs, args.out, pool, progress)
        if witnesses:
            budgets.run(tallies, witnesses, args.out, pool, progress)
    print(*summary.closing(tallies, args.out, time.monotonic() - started), sep="\n")


def _settings(args: Namespace) -> "tuple[Analysis, BudgetSettings]":
    from streampsd.settings.analysis import Analysis
    from streampsd.settings.validation import validated
    from streampsd.settings.witnesses import BudgetSettings

    values = assignments(args.set, "memory_segments=64")
    values |= {key: getattr(args, key) for key in _FLAG_SETTINGS if getattr(args, key) is not None}
    if args.snapshots:
        values["snapshots"] = True
    own = {key: values.pop(key) for key in BudgetSettings.model_fields if key in values}
    budget = validated(
        BudgetSettings, own | {"witnesses": args.witness or own.get("witnesses", ())}, Path()
    )
    if budget.witnesses and not args.channel:
        raise InputError("--witness needs a target: name it with --channel")
    settings = validated(Analysis, values, Path())
    if not settings.snapshots and (args.time_from_name, args.every) != (None, None):
        raise InputError("--time-from-name and --every give the times of --snapshots; add that too")
    return settings, budget


def _jobs(
    args: Namespace, settings: "Analysis", budget: "BudgetSettings"
) -> "tuple[list[Job], Witnesses | None]":
    from streampsd.batch.budgets import Witnesses
    from streampsd.batch.jobs import job_for
    from streampsd.readers import open_files
    from streampsd.readers.snapshots import SnapshotTimes

    gate = _gate(args.gate) if args.gate else None
    times = SnapshotTimes(args.time_from_name, args.every) if settings.snapshots else None
    recordings = open_files(
        args.files, args.channel, rate=args.rate, start=args.start, gate=gate, snapshots=times
    )
    names = [recording.channel for recording in recordings]
    if len(recordings) == 1:
        names = [_DEFAULT_NAME if args.name is None else args.name]
    elif args.name:
        names = [f"{args.name}.{name}" for name in names]
    jobs = [
        job_for(name, settings, found, args.out)
        for name, found in zip(names, recordings, strict=True)
    ]
    if not budget.witnesses:
        return jobs, None
    # With the targets among the names, a file's only channel is never renamed into a witness.
    names = [*args.channel, *budget.witnesses]
    found = open_files(args.files, names, rate=args.rate, start=args.start, snapshots=times)
    witnesses = Witnesses(budget, found)
    for job in jobs:
        witnesses.of(job.recording.channel)
    return jobs, witnesses


def _gate(text: str) -> "Gate":
    from streampsd.settings.selection import Gate

    channel, _, bits = text.rpartition("=")
    try:
        return Gate(channel=channel, bits=int(bits, 0))
    except ValueError:
        raise InputError(f"--gate takes CHANNEL=BITS, as in H1:DQmask=1, not {text!r}") from None
