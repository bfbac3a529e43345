"""Chunks whose reader knows more than one stamp can say.

A reader has seen every stamp of a file, and hands on only a few. From those, the assembler could
take a hole for a slow clock, or a rounded stamp for a hole.
"""

from streampsd.core.samples import Chunk


class Resumed(Chunk):
    """Samples are missing before this chunk."""


class Joined(Chunk):
    """No sample is missing before this chunk, though its stamp may be a little off."""


def marked(chunk: Chunk, kind: type[Chunk]) -> Chunk:
    return kind(chunk.channel, chunk.gps_start, chunk.sample_rate, chunk.samples, chunk.observing)
