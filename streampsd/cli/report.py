"""`streampsd report`: write a span of time as one self-contained HTML file."""

import argparse
from pathlib import Path

from streampsd.cli.selection import add_span, add_store
from streampsd.products.output import write_output
from streampsd.products.span import open_spans

_MOST_MONITORS = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store(parser, f"all, if there are at most {_MOST_MONITORS}")
    parser.add_argument("--out", type=Path, required=True, metavar="HTML", help="the file")
    add_span(parser)


def run(args: argparse.Namespace) -> None:
    spans = open_spans(args.store, args.monitor, args.start, args.end, _MOST_MONITORS)
    from streampsd.products.report import report

    write_output(args.out, report(spans).encode())
