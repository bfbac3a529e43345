"""`streampsd events`: list what happened, as a table or as JSON lines."""

import argparse
import heapq
import json
import math
from collections.abc import Iterable

from streampsd.cli.selection import add_span, add_store
from streampsd.core.errors import InputError
from streampsd.core.events import KINDS, Event
from streampsd.core.gpstime import utc_text
from streampsd.products.describe import detail, printable
from streampsd.store.reader import monitors, open_monitor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store(parser, "all")
    add_span(parser)
    parser.add_argument("--kind", action="append", choices=KINDS, help="may be repeated")
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")


def run(args: argparse.Namespace) -> None:
    start = -math.inf if args.start is None else args.start
    end = math.inf if args.end is None else args.end
    if start >= end:
        raise InputError("the start must be before the end")
    names = monitors(args.store) if args.monitor is None else [args.monitor]
    logs = [open_monitor(args.store, name).events(start, end) for name in names]
    merged = heapq.merge(*logs, key=lambda event: event.gps)
    events = (event for event in merged if not args.kind or event.kind in args.kind)
    if args.json:
        for event in events:
            print(json.dumps(event.to_json()))
    else:
        _print_table(events, max(len(printable(name)) for name in ["monitor", *names]))


def _print_table(events: Iterable[Event], width: int) -> None:
    line = f"{{:<25}}  {{:>13}}  {{:<{width}}}  {{:<9}}  {{}}".format
    empty = True
    for event in events:
        if empty:
            print(line("time", "GPS", "monitor", "kind", "what happened"))
            empty = False
        name = printable(event.monitor)
        print(line(utc_text(event.gps), f"{event.gps:.2f}", name, event.kind, detail(event)))
    if empty:
        print("No events.")
