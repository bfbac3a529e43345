"""`streampsd estimate`: the posterior PSD of one file, taken as one stationary series."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

from streampsd.cli.assignments import assignments
from streampsd.errors import InputError


def add_series_arguments(parser: ArgumentParser) -> None:
    """Those of every command that reads one whole series."""
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--channel", metavar="C", help="a channel or column, if the file has several")
    add("--rate", type=float, metavar="HZ", help="for a file that does not say (default 1)")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--plot", type=Path, metavar="PNG", help="draw the result")


def add_arguments(parser: ArgumentParser) -> None:
    add_series_arguments(parser)
    add = parser.add_argument
    add("--out", type=Path, metavar="CSV", help="write the median, 90%% interval and band")
    add("--engine", default="logspline", metavar="E", help="default: logspline")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="any option; repeatable")


def run(args: Namespace) -> None:
    from streampsd.feeds.files import read_series
    from streampsd.products import estimate as products
    from streampsd.products.output import write_output
    from streampsd.series.estimate import checked_estimator
    from streampsd.series.posterior import ConvergenceWarning

    options = assignments(args.set, "prewhiten=false")
    estimator = checked_estimator(args.engine, args.seed, options)
    for output in filter(None, (args.out, args.plot)):
        if output.resolve() == args.file.resolve():
            raise InputError(f"{output} is the input; write to another file")
    series = read_series(args.file, channel=args.channel, rate=args.rate)
    with warnings.catch_warnings(record=True, action="always", category=ConvergenceWarning) as met:
        try:
            posterior = estimator.posterior(series.samples, series.sample_rate)
        except InputError as error:
            raise InputError(f"{args.file}: {error}") from None
    for warning in met or ():
        print(f"streampsd: warning: {warning.message}", file=sys.stderr)
    if args.out:
        write_output(args.out, products.table(posterior).encode())
    if args.plot:
        picture = products.picture(posterior, series, args.file.name)
        write_output(args.plot, picture)
    print(f"{args.file}: {products.extent(series)}", *products.summary(posterior, series), sep="\n")
