"""The flags of the commands that read files, and the reading of one channel with gaps."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streampsd.cli.selection import gps_time
from streampsd.core.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from streampsd.readers.recording import Recording


def add_files(parser: ArgumentParser) -> None:
    """Adds the files, and what a user may have to say about their times."""
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="data files or caches, in any order")
    add("--rate", type=float, metavar="HZ", help="the sample rate, if the file has none")
    text = "the first sample's GPS time or UTC date, if the file has none (default 0)"
    add("--start", type=gps_time, metavar="GPS", help=text)


def add_band(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--fmin", type=float, metavar="HZ", help="the lowest frequency (default: from the rate)")
    add("--fmax", type=float, metavar="HZ", help="the highest frequency (default: from the rate)")


def add_recording_arguments(parser: ArgumentParser) -> None:
    add_files(parser)
    text = "a channel or column, if the files have several"
    parser.add_argument("--channel", metavar="C", help=text)
    add_band(parser)


def open_recording(args: Namespace, *outputs: Path) -> "Recording":
    """Opens the one channel of the files. None of the `outputs` may be one of them."""
    from streampsd.readers import open_files

    for output in outputs:
        if any(output.resolve() == file.resolve() for file in args.files):
            raise InputError(f"{output} is an input; write to another file")
    channels = [args.channel] if args.channel else []
    recording, *others = open_files(args.files, channels, rate=args.rate, start=args.start)
    if others:
        raise InputError(f"{args.channel!r} matches {len(others) + 1} channels; name one")
    return recording


def indexed_samples(recording: "Recording") -> "Iterator[tuple[int, NDArray[Any]]]":
    """Yields the samples in order, each part after its index on one even time axis.

    Index 0 is at `recording.gps_start`. Parts that the reader knows to follow each other do so
    here, whatever the drift of their timestamps.
    """
    from streampsd.clock.limits import same_rate
    from streampsd.core.samples import Continuity

    end, rate = 0, recording.sample_rate
    for chunk in recording.chunks():
        if not (recording.unbroken or same_rate(chunk.sample_rate, rate)):
            raise InputError(
                f"{recording.source}: the sample rate changes from {rate:g} to "
                f"{chunk.sample_rate:g} Hz at GPS {chunk.gps_start:.15g}"
            )
        index = round((chunk.gps_start - recording.gps_start) * rate)
        if recording.unbroken or chunk.continuity == Continuity.CONTIGUOUS:
            index = end
        elif chunk.continuity == Continuity.AFTER_GAP:
            index = max(index, end + 1)
        samples = chunk.samples[max(end - index, 0) :]
        if len(samples):
            yield max(index, end), samples
            end = max(index, end) + len(samples)
