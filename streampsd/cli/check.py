"""`streampsd check`: validate a settings file, with no network and no change on disk."""

import argparse
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from streampsd import config
from streampsd.core.errors import InputError, StreampsdError
from streampsd.feeds.protocol import FeedSettings
from streampsd.settings.validation import blaming

_NAMES_SHOWN = 5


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
    from streampsd.conditioning.response import response_note
    from streampsd.daemon.notify.notifier import destinations
    from streampsd.instruments.load import with_response
    from streampsd.monitor.step import check_analysis

    _check_feeds(settings.feeds, settings.monitors)
    for name in {entry.feed for entry in settings.own_entries.values() if entry.witnesses}:
        with blaming(["feeds", name]):
            settings.create_feed(name, "check")
    _check_executor(settings.executor)
    store = settings.store.path
    stored = _stored_monitors(store)
    lines = [f"store {store}", f"status page http://{settings.http.listen}/"]
    lines += [f"notifications to {each.name}" for each in destinations(settings)]
    for name, entry in settings.monitors.items():
        with blaming(["monitors", name]):
            check_analysis(entry.analysis)
            loaded = with_response(entry.analysis, entry.channel)
            ours = name in settings.own_entries
            work = f"engine {entry.engine}" if ours else "left to another part"
            lines.append(f"monitor {name}: {_source(entry)}, {work}")
            if entry.witnesses:
                lines.append(f"  noise budget from {_first_names(list(entry.witnesses))}")
            if entry.channel and (note := response_note(loaded)):
                lines.append(f"  response: {note}")
            channels = _channels_in_store(name, entry, stored)
            lines += _next_appends(settings, entry, channels) if ours else []
        stored -= channels.keys()
    if stored:
        lines.append(f"in the store, and left as they are: {_first_names(sorted(stored))}")
    return lines


def _check_executor(executor: config.ExecutorSettings) -> None:
    # Settings may be checked on another host than the daemon's, which need not have Dask.
    if executor.address and find_spec("distributed"):
        from streampsd.workers.cluster_security import security

        security(executor.address, **executor.certificates)


def _stored_monitors(store: Path) -> set[str]:
    from streampsd.store import layout, reader

    return set(reader.monitors(store)) if (store / layout.METADATA).exists() else set()


def _channels_in_store(
    name: str, entry: config.MonitorSettings, stored: set[str]
) -> dict[str, str]:
    """Maps the names of the stored monitors that an entry gives to their channels."""
    if entry.channel is not None:
        return {name: entry.channel} if name in stored else {}
    channels = {each: each.removeprefix(f"{name}.") for each in sorted(stored)}
    return {each: rest for each, rest in channels.items() if rest != each and entry.matches(rest)}


def _next_appends(
    settings: config.Config, entry: config.MonitorSettings, channels: Mapping[str, str]
) -> list[str]:
    """Says what will become of stored rows. A pattern's monitors are joined where they agree."""
    from streampsd.daemon.monitors.recovery import channel_settings
    from streampsd.store.compatibility import describe_next_append

    alike: dict[str, list[str]] = {}
    for name, channel in channels.items():
        if settings.daemon.owns(channel):
            try:
                loaded = channel_settings(settings, name, channel, entry.analysis)
                sentence = describe_next_append(settings.store.path, name, loaded)
            except InputError:
                raise
            except StreampsdError as error:
                sentence = f"will fail: {error}"
            if sentence:
                alike.setdefault(sentence, []).append(name)
    return [f"  {_first_names(names)} {sentence}" for sentence, names in alike.items()]


def _first_names(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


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
