"""What it costs to look at a year of rows and events, beside a tenth of that store.

    python -m benchmarks.year [build | page | commands | daemon]... [--days 365] [--keep FOLDER]

The store has 4 s segments, and 1000 transients, an alarm and its return each day. To be quick to
make, it repeats 4096 rows of 47 frequencies, which have no checksums. Retention has deleted all
but 30 days of spectra. Linux only.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streampsd.store.event_index import Index
from streampsd.store.event_table import ENTRY, EventTable
from streampsd.store.eventlog import day_at
from streampsd.store.files.checked_json import with_checksum
from streampsd.store.reader import open_monitor
from streampsd.store.rows.chunks import by_chunk
from streampsd.store.rows.group_writer import GroupWriter
from streampsd.store.rows.schema import CHUNK_ROWS, SHARD_ROWS, TIMES, time_of
from streampsd.store.summaries.blocks import BLOCK_ROWS, FILE_RECORDS
from streampsd.store.summaries.spectra import SpectrumBlocks
from streampsd.store.summaries.trends import TrendBlocks, flag_counts
from testbed import streams
from testbed.broker import Mosquitto
from testbed.daemon import Daemon
from testbed.programs import free_port
from testbed.results import START, change, result, write
from testbed.statuses import get

DAY, DAY_ROWS, KEPT_DAYS, EVENTS_A_DAY = 86400, 21600, 30, 1000
STREAMPSD = [sys.executable, "-m", "streampsd"]
TRANSIENT = (
    b'{"id": "transient-%06x%06x", "monitor": "h1", "kind": "transient", "gps": %.3f, '
    b'"raised_gps": %.3f, "alarm": false, "gps_low": %.3f, "gps_high": %.3f, "f_low": 2.0, '
    b'"f_high": 9.0, "snr": %.2f}'
)


def build(store, days):
    generator = np.random.default_rng(0)
    levels = -46 + 0.05 * generator.normal(size=CHUNK_ROWS)
    write(store, [result(index, level=level) for index, level in enumerate(levels)])
    repeat_rows(open_monitor(store).parts[0], days * DAY_ROWS // CHUNK_ROWS * CHUNK_ROWS)
    write_events(store / "h1/side/events", days, generator)
    # A writer would have made the largest summaries as it went.
    reader = open_monitor(store)
    pieces = reader.rows_in(-np.inf, np.inf)
    flag_counts(pieces)
    list(SpectrumBlocks(pieces[0][0]).cover(pieces[0][1]))
    print(f"{reader.rows} rows and {reader.event_span(-np.inf, np.inf).counts.total()} events")


def repeat_rows(group, rows):
    first_kept = max(rows - KEPT_DAYS * DAY_ROWS, 0) // CHUNK_ROWS * CHUNK_ROWS
    for name, array in group.per_row.items():
        step = SHARD_ROWS if array.encoding.compressed else CHUNK_ROWS
        for row in range(max(first_kept * array.expires, CHUNK_ROWS), rows, step):
            if name in TIMES:
                after = 4 * np.arange(row, row + step)
                times = time_of(START) + 10**6 * after if name == "time" else START + after
                times.tofile(group.path(name, row))
            else:
                os.link(group.path(name, row % CHUNK_ROWS), group.path(name, row))
    for blocks in (SpectrumBlocks(group), TrendBlocks(group)):
        for level, size in enumerate(BLOCK_ROWS[: BLOCK_ROWS.index(CHUNK_ROWS) + 1]):
            pattern = blocks.read(level, range(CHUNK_ROWS // size))
            for _, numbers in by_chunk(range(rows // size), FILE_RECORDS):
                records = pattern[np.array(numbers) % len(pattern)]
                records["row"] = size * np.array(numbers)
                records["first_gps"] = START + 4 * records["row"]
                records["last_gps"] = records["first_gps"] + 4 * (size - 1)
                blocks.save(level, records)
    writer = GroupWriter(replace(group, rows=rows))
    unchecked = [each | {"from_row": rows} for each in group.manifest.more_checksums]
    writer.amend(checked_from_row=rows, more_checksums=unchecked, spectra_from_row=first_kept)
    writer.refresh()


def write_events(folder, days, generator):
    """Write each day's file and its index directly, which is several times as fast."""
    index_folder = folder.with_name("event-index")
    for each in (folder, index_folder):
        each.mkdir(exist_ok=True)
    for day in range(day_at(START) + 1, day_at(START) + days):
        alarm = change(DAY * day + 3000.0, reverts=None)
        alarms = alarm, change(alarm.gps + 900, reverts=alarm.id)
        times = DAY * (day + np.sort(generator.random(EVENTS_A_DAY)))
        times, sizes = times.round(3), (8 + 8 * generator.pareto(2, EVENTS_A_DAY)).round(2)
        texts = [json.dumps(each.to_json()).encode() for each in alarms]
        texts += [
            TRANSIENT % (day, number, gps, gps + 4, gps - 1, gps + 1, snr)
            for number, (gps, snr) in enumerate(zip(times.tolist(), sizes.tolist(), strict=True))
        ]
        lines = [with_checksum(text) for text in texts]
        data, entries = b"\n".join([*lines, b""]), np.zeros(len(lines), ENTRY)
        entries["gps"] = [*(each.gps for each in alarms), *times]
        entries["length"] = list(map(len, lines))
        entries["offset"][1:] = np.cumsum(entries["length"] + 1)[:-1]
        entries["size"][2:], entries["alarm"][0] = sizes, True
        entries["label"], entries["count"] = [1, 0, *[2] * EVENTS_A_DAY], 1
        table = EventTable(["return", "change", "transient"], entries)
        index = Index(table, [len(data)], data[-32:].hex())
        (folder / f"{day * DAY}.jsonl").write_bytes(data)
        (index_folder / str(day * DAY)).write_bytes(index.to_bytes())


def views(store):
    """The requests of each view of the whole store, and of the spans that cost the most."""
    end = open_monitor(store).end_gps
    whole, asked = f"monitor=h1&start={START}&end={end}", {}
    for name, rows in (
        ("all", None),
        ("a month", 30 * DAY_ROWS),
        ("a day", DAY_ROWS),
        ("4 h", 3600),
    ):
        span = f"monitor=h1&start={end - 4 * rows}&end={end}" if rows else whole
        parts = ("stored?", "spectrum?", "history?reference=start&", "lines?")
        asked[f"monitor, {name}"] = [part + span for part in parts]
    return asked | {
        "overview, all": [f"site?{whole}", f"strips?{whole}"],
        "distribution, all": [f"distribution?{whole}"],
        "oldest events": [f"stored?{whole}&page=999999"],
        "search": [f"stored?{whole}&words=came"],
    }


def ask(url, requests):
    for request in requests:
        code, text = get(f"{url}/api/{request}")
        assert code == 200, (request, text)


@contextmanager
def served(store):
    address = f"127.0.0.1:{free_port()}"
    command = [*STREAMPSD, "serve", store, "--listen", address]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with suppress(OSError):
                    ask(f"http://{address}", ["status"])
                    break
                time.sleep(0.2)
            yield f"http://{address}", Path(f"/proc/{server.pid}")
        finally:
            server.terminate()


def page(store):
    """The server's CPU seconds for each view, and the MB that all so far have added to its peak."""

    def used(process):
        threads = (path.read_text().split()[0] for path in process.glob("task/*/schedstat"))
        peak = int(re.search(r"VmHWM:\s+(\d+)", (process / "status").read_text())[1])
        return sum(map(int, threads)) / 1e9, peak / 1e3

    costs = {}
    with served(store) as (url, process):
        idle = used(process)[1]
        for name, requests in views(store).items():
            before = used(process)[0]
            ask(url, requests)
            costs[name] = used(process)[0] - before, used(process)[1] - idle
    return costs


def commands(store):
    """The CPU seconds of each command. Its memory is not measured."""
    costs = {}
    for name, suffix in (("plot", "png"), ("report", "html"), ("percentiles", "csv")):
        out = store.with_name(f"{store.stem}.{suffix}")
        with subprocess.Popen([*STREAMPSD, name, store, "--out", out]) as process:
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        costs[name] = usage.ru_utime + usage.ru_stime, np.nan
    return costs


def daemon(folder, store, rows=30):
    """The seconds from a segment's message to its stored row, with and without a busy page.

    The same views from a separate server show what sharing the processors alone costs. The cases
    take turns, so that other work on the machine slows all alike.
    """
    monitors = {"h1": {"channel": "X:OLD"}, "live": {"channel": "X:A", "segment": 4.0}}
    chunks = streams.cut(streams.quiet(4 * (3 * rows + 12)), sizes=[4 * streams.RATE])
    requests = cycle(each for view in views(store).values() for each in view)

    def wait(chunk):
        count, began = running.rows("live"), time.perf_counter()
        streams.send(broker, [chunk])
        while running.rows("live") == count:
            time.sleep(0.005)
        return time.perf_counter() - began

    def wait_beside_views(chunk, url):
        done = threading.Event()
        with ThreadPoolExecutor(1) as browser:
            asked = browser.submit(ask, url, takewhile(lambda _: not done.is_set(), requests))
            time.sleep(0.05)
            seconds = wait(chunk)
            done.set()
            asked.result()
        return seconds

    with (
        Mosquitto(folder) as broker,
        Daemon(folder, broker.url, monitors, store={"path": str(store)}) as running,
        served(store) as (other, _),
    ):
        running.store = store
        streams.send(broker, chunks[:12])
        running.wait_for_rows("live", 12)
        cases = {
            "no views": wait,
            "views from another process": partial(wait_beside_views, url=other),
            "views from the daemon": partial(wait_beside_views, url=running.url),
        }
        waits = [case(chunk) for case, chunk in zip(cycle(cases.values()), chunks[12:])]
    for made in (store / "live", f"{store}.journal"):
        shutil.rmtree(made)
    for name, seconds in zip(cases, np.reshape(waits, (rows, -1)).T, strict=True):
        print(f"a row's wait, {name}: median {np.median(seconds):.3f} s, most {max(seconds):.3f} s")


def main(folder, days, parts):
    stores = {folder / f"{count}-days.zarr": count for count in (days, round(days / 10))}
    for store, count in stores.items():
        if not store.exists():
            build(store, count)
    for measure, repeats in ((page, 5), (commands, 1)):
        # The two stores take turns, so that a change in the machine's speed affects both.
        runs = [list(map(measure, stores)) for _ in range(repeats * (measure.__name__ in parts))]
        for name in runs[0][0] if runs else ():
            costs = np.array([[whole[name], tenth[name]] for whole, tenth in runs])
            seconds, megabytes = np.median(costs[:, 0], axis=0)
            memory = "" if np.isnan(megabytes) else f", {megabytes:.0f} MB"
            ratio = np.median(costs[:, 0, 0] / costs[:, 1, 0])
            print(f"{name:20} {seconds:6.3f} s of CPU{memory}; {ratio:.1f} times a tenth's")
    if "daemon" in parts:
        with TemporaryDirectory() as scratch:
            daemon(Path(scratch), next(iter(stores)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["page", "commands", "daemon"])
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the stores")
    args = parser.parse_args()
    with TemporaryDirectory() as temporary:
        main(args.keep or Path(temporary), args.days, args.parts)
