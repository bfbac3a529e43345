"""`streampsd demo`: run the daemon on a simulated site."""

import math
import sys
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from streampsd.cli.listen import add_listen, address
from streampsd.core.errors import InputError
from streampsd.demo import SEGMENT_SECONDS, precompile

_DEFAULT_SECONDS = 120


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--duration",
        type=float,
        metavar="S",
        help=f"seconds of data (default {_DEFAULT_SECONDS}, after which, at a terminal and without "
        "--out, the page stays open until Ctrl-C)",
    )
    parser.add_argument(
        "--speed",
        type=float,
        default=1,
        metavar="X",
        help="a multiple of real time; 0 is as fast as possible (default 1)",
    )
    parser.add_argument("--out", type=Path, metavar="STORE", help="keep the results here")
    add_listen(parser)


def run(args: Namespace) -> None:
    duration = _DEFAULT_SECONDS if args.duration is None else args.duration
    if not SEGMENT_SECONDS <= duration < math.inf:
        raise InputError(
            f"--duration must be at least one segment, {SEGMENT_SECONDS} s, not {duration:g}"
        )
    if not 0 <= args.speed < math.inf:
        raise InputError(f"--speed must be 0 or a positive number, not {args.speed:g}")
    # A script must get its turn back, so only a person who watches the plain demo keeps the page.
    stay = sys.stdout.isatty() and args.duration is None and args.out is None and args.speed > 0
    with precompile.in_background() as is_compiling:
        from streampsd.core import logs
        from streampsd.demo import run as demo

        listen = address(args.listen)
        logs.configure("warning")
        say = partial(print, flush=True)
        demo.run(duration, args.speed, args.out, listen, say, stay, is_compiling)
