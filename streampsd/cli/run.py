"""streampsd run CONFIG"""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a settings file in TOML")


def run(args: Namespace) -> None:
    from streampsd import config
    from streampsd.core import logs
    from streampsd.daemon import service

    settings = config.load(args.config)
    logs.configure(settings.log.level, settings.log.format)
    service.run(settings)
