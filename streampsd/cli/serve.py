"""`streampsd serve`: open the status page on a store, which it only reads."""

import asyncio
import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path

from streampsd.cli.listen import add_listen, address


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("store", type=Path, metavar="STORE", help="the store's folder")
    add_listen(parser)


def run(args: Namespace) -> None:
    from streampsd.config import host_and_port
    from streampsd.store.reader import monitors

    # This refuses a folder that is no store.
    monitors(args.store)
    asyncio.run(_serve(args.store, *host_and_port(address(args.listen))))


async def _serve(store: Path, host: str, port: int) -> None:
    from streampsd.web.server import serve

    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    async with serve(store, host, port) as bound:
        print(f"Status page: {bound.url}\nIt only reads {store}. Ctrl-C stops.", flush=True)
        await stopped.wait()
