"""The arguments with which commands choose part of a store."""

import argparse
import math
from pathlib import Path

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time


def add_store(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("store", type=Path, metavar="STORE", help="the store's folder")
    parser.add_argument("--monitor", metavar="M", help=f"the monitor (default: {default})")


def add_span(parser: argparse.ArgumentParser) -> None:
    for flag, default in (("--start", "the first"), ("--end", "the last")):
        text = f"GPS seconds or a UTC date (default: {default} that the store holds)"
        parser.add_argument(flag, type=gps_time, metavar="T", help=text)


def chosen_span(args: argparse.Namespace) -> tuple[float, float]:
    """The GPS times of --start and --end. One that is not given is infinite."""
    start = -math.inf if args.start is None else args.start
    end = math.inf if args.end is None else args.end
    if start >= end:
        raise InputError("the start must be before the end")
    return start, end


def gps_time(text: str) -> float:
    try:
        return parse_time(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
