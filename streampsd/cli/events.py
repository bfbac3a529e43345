"""`streampsd events`: list what happened, as a table or as JSON lines."""

import argparse
import heapq
import json
import sys
from collections import Counter
from collections.abc import Iterable

from streampsd.cli.selection import add_span, add_store, chosen_span
from streampsd.core.errors import InputError
from streampsd.core.events import ALARM_KINDS, KINDS, Event
from streampsd.core.gpstime import utc_text
from streampsd.products.text.events import counts_text, detail, label_of
from streampsd.products.text.quantities import printable
from streampsd.products.text.site import incident_text
from streampsd.site.incidents import Incident
from streampsd.site.monitors import Site, SiteAlarms
from streampsd.store.reader import open_monitor

_ID_WIDTH = len("transient-0123456789ab")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store(parser, "all")
    add_span(parser)
    parser.add_argument(
        "--kind",
        action="append",
        choices=[*KINDS, "return"],
        help="list only this kind, with its returns; repeatable",
    )
    parser.add_argument("--alarms", action="store_true", help="list only the alarms")
    parser.add_argument(
        "--returns", action="store_true", help="list only the returns; with --alarms, list both"
    )
    parser.add_argument(
        "--incidents",
        action="store_true",
        help="list only the alarms, with those that coincide on several monitors as one line",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")


def run(args: argparse.Namespace) -> None:
    start, end = chosen_span(args)
    if args.incidents and set(args.kind or ()) - set(ALARM_KINDS):
        raise InputError("incidents are made of alarms; leave out --kind")
    if args.incidents and args.returns:
        raise InputError("incidents are made of alarms; leave out --returns")
    if args.monitor is not None:
        # This names the choices if the monitor is not there.
        open_monitor(args.store, args.monitor)
    site = Site.open(args.store, None if args.incidents or not args.monitor else [args.monitor])
    for name, cause in site.unreadable.items():
        print(f"streampsd: {printable(name)} is left out: {cause}", file=sys.stderr)
    if args.incidents:
        found = SiteAlarms(site, start, end).incidents
        _print_incidents([each for each in found if args.monitor in (None, *each.monitors)], args)
        return
    logs = [reader.events(start, end) for reader in site.readers.values()]
    merged = heapq.merge(*logs, key=lambda event: event.gps)
    events = (event for event in merged if _is_chosen(event, args))
    if args.json:
        for event in events:
            print(json.dumps(event.to_json()))
    else:
        _print_table(events, max(len(printable(name)) for name in ["monitor", *site.readers]))


def _is_chosen(event: Event, args: argparse.Namespace) -> bool:
    if args.kind and not {event.kind, label_of(event)} & set(args.kind):
        return False
    if args.alarms or args.returns:
        return bool((args.alarms and event.alarm) or (args.returns and event.is_return))
    return True


def _print_table(events: Iterable[Event], width: int) -> None:
    line = f"{{:<25}}  {{:>13}}  {{:<{width}}}  {{:<9}}  {{:<{_ID_WIDTH}}}  {{}}".format
    counts: Counter[str] = Counter()
    for event in events:
        if not counts:
            print(line("time", "GPS", "monitor", "kind", "id", "what happened"))
        counts[label_of(event)] += 1
        when = utc_text(event.gps), f"{event.gps:.2f}"
        print(line(*when, printable(event.monitor), label_of(event), event.id, detail(event)))
    if not counts:
        print("No events.")
    elif sys.stdout.isatty():
        # In a pipe, every line after the heading is an event.
        print(f"\nListed: {counts_text(counts)}.")


def _print_incidents(found: list[Incident], args: argparse.Namespace) -> None:
    line = f"{{:<25}}  {{:>13}}  {{:<{_ID_WIDTH}}}  {{}}".format
    if not args.json:
        print(line("time", "GPS", "id", "what happened") if found else "No incidents.")
    for each in found:
        if args.json:
            print(json.dumps(each.to_json()))
        else:
            print(line(utc_text(each.gps), f"{each.gps:.2f}", each.id, incident_text(each)))
