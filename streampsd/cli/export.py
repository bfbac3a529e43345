"""`streampsd export`: write the PSD at one time as text that bilby and PyCBC read."""

import argparse
import sys
from pathlib import Path

from streampsd.cli.selection import add_store, gps_time
from streampsd.products.export import as_text, caveats, spectrum_for
from streampsd.products.output import write_output
from streampsd.store.reader import open_monitor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store(parser, "the only one")
    parser.add_argument(
        "--gps",
        "--utc",
        type=gps_time,
        required=True,
        metavar="T",
        help="GPS seconds, or a UTC date such as 2015-09-14T09:50:45",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the text file")
    parser.add_argument("--asd", action="store_true", help="write the square root of the PSD")
    parser.add_argument(
        "--posterior",
        choices=("rolling", "segment"),
        default="rolling",
        help="of the clean segments since the last change (default), or of one segment",
    )
    parser.add_argument(
        "--quantiles", action="store_true", help="write the 5%%, 50%% and 95%% quantiles"
    )


def run(args: argparse.Namespace) -> None:
    reader = open_monitor(args.store, args.monitor)
    spectrum = spectrum_for(reader, args.gps, args.posterior)
    for caveat in caveats(reader, args.gps, spectrum):
        print(f"streampsd: warning: {caveat}", file=sys.stderr)
    text = as_text(reader, spectrum, asd=args.asd, quantiles=args.quantiles)
    write_output(args.out, text.encode("ascii", "backslashreplace"))
