"""`streampsd check`: validate a settings file, with no network and no change on disk."""

import argparse
from pathlib import Path

from streampsd import config
from streampsd.errors import InputError
from streampsd.feeds.broker import Broker


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="the daemon's or the feeder's settings (TOML)")


def run(args: argparse.Namespace) -> None:
    settings = config.load_either(args.config)
    tables: dict[str, object] = {f"feeds.{name}": feed for name, feed in settings.feeds.items()}
    if isinstance(settings, config.Config):
        lines = [f"store {settings.store.path}", f"status page http://{settings.http.listen}/"]
        lines += [
            f"monitor {name}: {_source(entry)}, engine {entry.engine}"
            for name, entry in settings.monitors.items()
        ]
    else:
        tables["broker"] = settings.broker
        lines = [f"broker {settings.broker.url}"]
        lines += [f"forward {name}: {_source(entry)}" for name, entry in settings.forward.items()]
    for key, table in tables.items():
        if isinstance(table, Broker):
            try:
                table.check_access()
            except InputError as error:
                raise InputError(f"{args.config}: {key}.{error}") from None
    print(f"{args.config} is valid", *lines, sep="\n  ")


def _source(source: config.Source) -> str:
    channels = source.channel or f"channels like {source.pattern}"
    gate = f", gated by {source.gate.channel}" if source.gate else ""
    return f"{channels} from feed {source.feed}{gate}"
