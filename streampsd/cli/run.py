"""`streampsd run`: follow the channels that a settings file names, until stopped."""

import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a settings file in TOML")


def run(args: Namespace) -> None:
    # A reload that comes while the daemon starts must not kill it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)

    from streampsd import config
    from streampsd.core import logs
    from streampsd.core.semaphores import avoid_named_semaphores
    from streampsd.daemon import service

    avoid_named_semaphores()
    settings = config.load(args.config)
    logs.configure(settings.log.level, settings.log.format)
    service.run(settings, path=args.config)
