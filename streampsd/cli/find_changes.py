"""`streampsd find-changes`: where the spectrum of one file's series changes."""

from argparse import ArgumentParser, Namespace

from streampsd.cli.estimate import add_series_arguments
from streampsd.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add_series_arguments(parser)
    add = parser.add_argument
    add("--max-changes", type=int, default=10, metavar="N", help="default: 10")
    add("--min-samples", type=int, default=40, metavar="N", help="of a stretch (default 40)")


def run(args: Namespace) -> None:
    from streampsd.feeds.files import read_series
    from streampsd.products import series_changes as products
    from streampsd.products.estimate import extent
    from streampsd.products.output import write_output
    from streampsd.series.find_changes import find_changes

    if args.plot and args.plot.resolve() == args.file.resolve():
        raise InputError(f"{args.plot} is the input; write to another file")
    series = read_series(args.file, channel=args.channel, rate=args.rate)
    limits = {"max_changes": args.max_changes, "min_samples": args.min_samples}
    try:
        changes = find_changes(series.samples, series.sample_rate, args.seed, **limits)
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    print(f"{args.file}: {extent(series)}", *products.summary(changes, series), sep="\n")
    if args.plot:
        write_output(args.plot, products.picture(changes, series, args.file.name))
