"""What one scrape of many live monitors costs, and how long it holds up the event loop."""

import argparse
import asyncio
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp

from streampsd.web.server import serve
from streampsd.web.status import Status
from testbed.statuses import live_monitor, status_of

TICK_SECONDS = 0.002


async def measure(status: Status) -> None:
    async with serve(status, "127.0.0.1", 0) as address, aiohttp.ClientSession() as http:

        async def scrape() -> bytes:
            return await (await http.get(f"{address.url}/metrics")).read()

        pauses, began, began_cpu = [], time.perf_counter(), time.process_time()
        pending = asyncio.create_task(scrape())
        while not pending.done():
            before = time.perf_counter()
            await asyncio.sleep(TICK_SECONDS)
            pauses.append(time.perf_counter() - before - TICK_SECONDS)
        wall, cpu = time.perf_counter() - began, time.process_time() - began_cpu
    body = pending.result()
    series = sum(not line.startswith(b"#") for line in body.splitlines())
    print(f"{len(status.monitors)} monitors: {series} series, {len(body) / 1e6:.1f} MB")
    print(f"one scrape: {cpu:.2f} s of CPU, {wall:.2f} s in all")
    print(f"longest pause of the loop: {1e3 * max(pauses):.0f} ms, {max(pauses) / wall:.0%} of it")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--monitors", type=int, default=300)
    monitors = [live_monitor(f"aux{index}") for index in range(parser.parse_args().monitors)]
    with TemporaryDirectory() as folder:
        asyncio.run(measure(status_of(Path(folder), *monitors)))


if __name__ == "__main__":
    main()
