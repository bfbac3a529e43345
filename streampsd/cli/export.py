"""`streampsd export`: write a PSD, data-quality segments or events, for other programs."""

import argparse
import gzip
import heapq
import sys
from pathlib import Path

from streampsd.cli.selection import add_span, add_store, chosen_span, gps_time
from streampsd.core.errors import InputError
from streampsd.products.exports.event_tables import as_csv, as_ecsv
from streampsd.products.exports.psd import as_ligolw, as_text, caveats, spectrum_for
from streampsd.products.output import write_output
from streampsd.products.text.quantities import counted, duration_text
from streampsd.store.reader import MonitorReader, monitors, open_monitor

# The options that each format takes. Any other is refused, since it would do nothing.
_OPTIONS = {
    "text": {"gps", "posterior", "asd", "quantiles"},
    "ligolw": {"gps", "posterior", "ifo"},
    "segments": {"start", "end", "ifo"},
    "ecsv": {"start", "end"},
    "csv": {"start", "end"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_store(parser, "for a PSD the only one, and otherwise all")
    add("--out", type=Path, required=True, metavar="FILE", help="the file to write")
    add(
        "--format",
        choices=_OPTIONS,
        default="text",
        help="the PSD as text (default) or as LIGO_LW XML; data-quality segments; or the events, "
        "as ecsv for gwpy or as csv for a spreadsheet",
    )
    add(
        "--gps",
        "--utc",
        type=gps_time,
        metavar="T",
        help="the PSD's time: GPS seconds, or a UTC date such as 2015-09-14T09:50:45",
    )
    add("--asd", action="store_true", default=None, help="write the square root of the PSD")
    add(
        "--posterior",
        choices=("rolling", "segment"),
        help="rolling (default) also uses earlier segments; segment uses only that one",
    )
    add(
        "--quantiles",
        action="store_true",
        default=None,
        help="write the 5%%, 50%% and 95%% quantiles",
    )
    add("--ifo", metavar="H1", help="the detector's name in XML (default: the channel's prefix)")
    add_span(parser)


def run(args: argparse.Namespace) -> None:
    taken = _OPTIONS[args.format]
    for option in sorted(set().union(*_OPTIONS.values()) - taken):
        if getattr(args, option) is not None:
            raise InputError(f"--format {args.format} takes no --{option}")
    data = _spectrum(args) if "gps" in taken else _span(args)
    if args.format != "text" and args.out.suffix == ".gz":
        data = gzip.compress(data, mtime=0)
    write_output(args.out, data)


def _spectrum(args: argparse.Namespace) -> bytes:
    if args.gps is None:
        raise InputError("a PSD needs a time: give --gps or --utc")
    reader = open_monitor(args.store, args.monitor)
    spectrum = spectrum_for(reader, args.gps, args.posterior or "rolling")
    for caveat in caveats(reader, args.gps, spectrum):
        print(f"streampsd: warning: {caveat}", file=sys.stderr)
    if args.format == "ligolw":
        return as_ligolw(reader, spectrum, args.ifo)
    text = as_text(reader, spectrum, asd=bool(args.asd), quantiles=bool(args.quantiles))
    return text.encode("ascii", "backslashreplace")


def _span(args: argparse.Namespace) -> bytes:
    start, end = chosen_span(args)
    names = monitors(args.store) if args.monitor is None else []
    readers = [open_monitor(args.store, name) for name in names or [args.monitor]]
    if args.format == "segments":
        return _segments(readers, start, end, args.ifo)
    events = heapq.merge(*(each.events(start, end) for each in readers), key=lambda e: e.gps)
    return as_csv(events) if args.format == "csv" else as_ecsv(events)


def _segments(readers: list[MonitorReader], start: float, end: float, ifo: str | None) -> bytes:
    """The flags' names are printed, since a reader has to ask for them."""
    from streampsd.products.exports.ligolw import segments_document
    from streampsd.products.exports.quality import quality_flags

    flags = quality_flags(readers, start, end, ifo)
    for flag in flags:
        seconds = duration_text(sum(high - low for low, high in flag.active))
        print(f"{flag.name}  active for {seconds}, in {counted(len(flag.active), 'interval')}")
    return segments_document(flags)
