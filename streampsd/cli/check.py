"""`streampsd check`: validate a settings file, with no network and no change on disk."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from streampsd import config
from streampsd.core.errors import InputError
from streampsd.feeds.protocol import FeedSettings
from streampsd.settings.validation import blaming


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", type=Path, metavar="CONFIG", help="the daemon's or the feeder's settings (TOML)"
    )


def run(args: argparse.Namespace) -> None:
    settings = config.load_either(args.config)
    try:
        lines = _daemon(settings) if isinstance(settings, config.Config) else _feeder(settings)
    except InputError as error:
        raise InputError(f"{args.config}: {error}") from None
    print(f"{args.config} is valid", *lines, sep="\n  ")


def _daemon(settings: config.Config) -> list[str]:
    from streampsd.monitor.step import check_analysis

    _check_feeds(settings.feeds, settings.monitors)
    lines = [f"store {settings.store.path}", f"status page http://{settings.http.listen}/"]
    for name, entry in settings.monitors.items():
        with blaming(["monitors", name]):
            check_analysis(entry.analysis)
        ours = entry.channel is None or settings.daemon.owns(entry.channel)
        work = f"engine {entry.engine}" if ours else "left to another part"
        lines.append(f"monitor {name}: {_source(entry)}, {work}")
    return lines


def _feeder(settings: config.FeederConfig) -> list[str]:
    _check_feeds(settings.feeds, settings.forward)
    with blaming(["broker"]):
        settings.broker.check_access()
    forwards = [f"forward {name}: {_source(entry)}" for name, entry in settings.forward.items()]
    return [f"broker {settings.broker.url}", *forwards]


def _check_feeds(
    feeds: Mapping[str, FeedSettings], sources: Mapping[str, config.FeederChannel]
) -> None:
    """Making a feed reads its secrets, and connects to nothing."""
    for name, feed in feeds.items():
        with blaming(["feeds", name]):
            feed.create([source for source in sources.values() if source.feed == name], "check")


def _source(source: config.FeederChannel) -> str:
    channels = source.channel or f"channels like {source.pattern}"
    gate = f", gated by {source.gate.channel}" if source.gate else ""
    return f"{channels} from feed {source.feed}{gate}"
