"""`streampsd feeder`: forward a feed to an MQTT broker."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a feeder's settings (TOML)")


def run(args: argparse.Namespace) -> None:
    from streampsd import config, feeder
    from streampsd.core import logs

    settings = config.load_feeder(args.config)
    logs.configure(settings.log.level, settings.log.format)
    feeder.run(settings, lambda: config.load_feeder(args.config))
