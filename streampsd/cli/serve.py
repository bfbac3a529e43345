"""`streampsd serve`: open the status page on a store, without a daemon."""

import asyncio
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from streampsd.cli.listen import add_listen, address


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("store", type=Path, metavar="STORE", help="the store's folder")
    add_listen(parser)
    parser.add_argument(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="on loopback, also answer to this name, such as a proxy's; repeatable",
    )


def run(args: Namespace) -> None:
    from streampsd.config import host_and_port
    from streampsd.store.reader import monitors
    from streampsd.web.server import serve_until_stopped

    # This refuses a folder that is no store.
    monitors(args.store)
    host, port = host_and_port(address(args.listen))
    say = partial(print, flush=True)
    asyncio.run(serve_until_stopped(args.store, host, port, args.allow_host, say))
