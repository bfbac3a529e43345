"""`streampsd estimate`: the posterior PSD of one file, taken as one stationary series."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

from streampsd.cli.assignments import assignments
from streampsd.cli.series import add_series_arguments, series_of


def add_arguments(parser: ArgumentParser) -> None:
    add_series_arguments(parser)
    add = parser.add_argument
    add("--out", type=Path, metavar="CSV", help="write the median, 90%% interval and band")
    add("--engine", default="logspline", metavar="E", help="the prior (default logspline)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="any option; repeatable")


def run(args: Namespace) -> None:
    from streampsd.core.errors import ConvergenceWarning
    from streampsd.products import estimate as products
    from streampsd.products.output import write_output
    from streampsd.series.estimate import checked_estimator

    options = assignments(args.set, "prewhiten=false")
    estimator = checked_estimator(args.engine, args.seed, options)
    with (
        series_of(args, args.out, args.plot) as series,
        warnings.catch_warnings(record=True, action="always", category=ConvergenceWarning) as met,
    ):
        posterior = estimator.posterior(series.samples, series.sample_rate)
    for warning in met or ():
        print(f"streampsd: warning: {warning.message}", file=sys.stderr)
    if args.out:
        write_output(args.out, products.table(posterior).encode())
    if args.plot:
        picture = products.picture(posterior, series, args.file.name)
        write_output(args.plot, picture)
    print(f"{args.file}: {products.extent(series)}", *products.summary(posterior, series), sep="\n")
