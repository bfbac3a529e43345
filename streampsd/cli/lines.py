"""`streampsd lines`: list the catalogue of lines at one time, or one line's history."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from streampsd.cli.selection import add_span, add_store, chosen_span, gps_time
from streampsd.core.errors import InputError
from streampsd.core.gpstime import utc_text
from streampsd.products.exports import lines as exports
from streampsd.products.lines import chosen_history, chosen_lines
from streampsd.products.output import write_output
from streampsd.products.text.lines import cells, columns, title
from streampsd.products.text.quantities import counted, gps_text, printable, time_text
from streampsd.store.lines import lines_in
from streampsd.store.reader import MonitorReader, open_monitor

_TABLES = {
    "csv": exports.as_csv,
    "ecsv": exports.as_ecsv,
    "json": exports.as_json,
    "jsonl": exports.as_json,
}
_PICTURES = ("png", "pdf", "svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store(parser, "the only one")
    add = parser.add_argument
    add("--gps", type=gps_time, metavar="T", help="GPS seconds or a UTC date (default: the newest)")
    add("--history", metavar="ID", help="list one line in every row, chosen by its id or its name")
    add_span(parser)
    add(
        "--contrast",
        type=float,
        default=0.0,
        metavar="C",
        help="leave out the lines whose peak is less than C times the floor, in power",
    )
    add("--json", action="store_true", help="print one JSON object a line")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="write a table (.csv, .ecsv, .json), the bands to leave out of a search (.txt), "
        "or a picture of a history (.png, .pdf, .svg)",
    )


def run(args: argparse.Namespace) -> None:
    kind = _output_kind(args)
    span = None if args.start is None and args.end is None else chosen_span(args)
    if not args.contrast >= 0:
        raise InputError(f"--contrast must be zero or more, not {args.contrast:g}")
    reader = open_monitor(args.store, args.monitor)
    if args.history is not None:
        _history(reader, args, kind, chosen_span(args))
    elif kind == "txt":
        _write_bands(reader, args, span)
    elif span:
        raise InputError("--start and --end need --history or --out FILE.txt; use --gps for a time")
    else:
        _catalogue(reader, args, kind)
    for damage in reader.damage:
        print(f"streampsd: {damage}. What it held is left out.", file=sys.stderr)


def _output_kind(args: argparse.Namespace) -> str | None:
    if args.out is None:
        return None
    kinds = [*_TABLES, *(("txt",) if args.history is None else _PICTURES)]
    kind: str = args.out.suffix.lower().removeprefix(".")
    if kind not in kinds:
        when = "without" if args.history is None else "with"
        raise InputError(f"{args.out}: {when} --history, the name must end in .{', .'.join(kinds)}")
    if kind == "txt" and args.json:
        raise InputError("the bands to leave out are written only as text; leave out --json")
    return kind


def _catalogue(reader: MonitorReader, args: argparse.Namespace, kind: str | None) -> None:
    stored = chosen_lines(reader, args.gps)
    rows = [(stored.gps, line) for line in stored.lines if line.contrast >= args.contrast]
    if not _exported(rows, stored.unit, args, kind):
        print(
            f"{counted(len(rows), 'line')} of {printable(reader.name)} at {time_text(stored.gps)}"
        )
        _print_table(columns(stored.unit), [cells(line) for _, line in rows])


def _history(
    reader: MonitorReader, args: argparse.Namespace, kind: str | None, span: tuple[float, float]
) -> None:
    line, history = chosen_history(reader, args.history, args.gps, span)
    rows = [x for x in exports.history_rows(history, line.name) if x[1].contrast >= args.contrast]
    if kind in _PICTURES:
        from streampsd.products.figures.lines import history_figure
        from streampsd.products.figures.plots import rendered

        write_output(args.out, rendered(history_figure(line, history), kind))
    if not _exported(rows, history.unit, args, kind):
        print(f"{title(line)} of {printable(reader.name)}, in {counted(len(rows), 'row')}")
        table = [(utc_text(gps), gps_text(gps), *cells(each)[2:]) for gps, each in rows]
        _print_table(("time", "GPS", *columns(history.unit)[2:]), table)


def _exported(
    rows: list[exports.Timed], unit: str, args: argparse.Namespace, kind: str | None
) -> bool:
    """Write the table and print the JSON, if asked. Tell whether that replaces the plain table."""
    if kind in _TABLES:
        write_output(args.out, _TABLES[kind](rows, unit))
    if args.json:
        for text in exports.json_lines(rows, unit):
            print(text)
    elif kind:
        print(f"Wrote {args.out}: {counted(len(rows), 'row' if args.history else 'line')}")
    return bool(args.json or kind)


def _write_bands(
    reader: MonitorReader, args: argparse.Namespace, span: tuple[float, float] | None
) -> None:
    if span is None:
        stored = chosen_lines(reader, args.gps)
        span = stored.gps, stored.gps + stored.duration
    elif args.gps is not None:
        raise InputError("give either --gps, or --start and --end")
    if (first := next(lines_in(reader, *span), None)) is None:
        raise InputError(f"monitor {reader.name!r} has no stored lines in that span")
    bands = exports.excluded_bands(lines_in(reader, *span), args.contrast)
    group, rows = reader.rows_in(*span)[-1]
    end = group.gps_start(rows[-1]) + group.duration
    write_output(args.out, exports.as_bands(bands, reader.name, first.gps, end))
    total = sum(high - low for low, high in bands)
    print(f"Wrote {args.out}: {counted(len(bands), 'band')}, {total:.4g} Hz in all")


def _print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    used = [column for column in zip(headings, *rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in used]
    for row in zip(*used, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
