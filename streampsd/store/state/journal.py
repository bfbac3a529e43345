"""One monitor's samples, on disk from their arrival until their rows and state are safe.

A position counts bytes from the journal's beginning. Each file is named by the position of its
first byte, so trimming deletes whole files and moves nothing.

A noise budget's journal is `mixed`: it holds the chunks of the target and of its witnesses in the
order of their arrival, so that a replay joins them as the first reading did.
"""

import os
import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Lock

import numpy as np

from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk, Continuity
from streampsd.store.files.disk import (
    Replaced,
    make_folder,
    opened,
    replace_file,
    sync_folder,
    write_at,
)
from streampsd.store.files.shared_sync import SharedSync

VERSION = 1
FILE_BYTES = 1 << 20

_MAGIC = b"SPJ"
_CHANNEL_FILE = "channel"
# Magic, version, CRC-32 of the body, bytes in the body.
_FRAME = struct.Struct("<3sBII")
# GPS start, rate, seconds of data before it, NumPy type, flags. The samples follow.
# Bit 0 of the flags is `observing`. The others hold `continuity`, and are 0 in older journals.
_BODY = struct.Struct("<ddd7sB")
# In a mixed journal the channel's name comes before the samples, after its length in bytes.
_NAME = struct.Struct("<I")


@dataclass(frozen=True)
class Record:
    chunk: Chunk
    start: int
    end: int
    seconds_before: float
    """The duration of all earlier chunks of the journal's own channel."""
    seconds_after: float


@dataclass(frozen=True)
class Written:
    """Records that are in a journal's file, but do not count until they are known to be durable."""

    count: int
    file_start: int
    inode: int
    end: int
    seconds: float
    end_gps: float
    channel_ends: dict[str, float]


class Journal:
    """One thread may append while another reads and trims."""

    def __init__(self, folder: Path, channel: str, consumed: int = 0, mixed: bool = False) -> None:
        """Open the journal, and remove a last record that was only partly written.

        New records go after the position `consumed`, even if the files are gone.
        """
        self.folder = folder
        self.channel = channel
        self.mixed = mixed
        self.channel_ends: dict[str, float] = {}
        """The GPS time at which each channel's last chunk ends, of those written since opening."""
        self.end = 0
        """The position after the last durable record."""
        self.seconds = 0.0
        """The duration of all the chunks of its own channel before `end`."""
        self.end_gps: float | None = None
        """The GPS time at which the last chunk ends."""
        self._lock = Lock()
        make_folder(folder)
        if journalled_channel(folder) != channel:
            replace_file(folder / _CHANNEL_FILE, channel.encode())
        self._starts = sorted(int(path.stem) for path in folder.glob(f"{'[0-9]' * 20}.log"))
        self._recover()
        if self.end < consumed:
            while self._starts:
                os.unlink(self._path(self._starts.pop()))
            self.end = consumed
        self._inode = os.stat(self._newest_file()[0]).st_ino

    @property
    def start(self) -> int:
        with self._lock:
            return self._starts[0] if self._starts else self.end

    def check(self) -> None:
        """Raise Replaced unless the file that was written last is still there, and whole."""
        with self._lock:
            (path, size), inode = self._newest_file(), self._inode
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            raise Replaced(f"the journal {self.folder} was deleted or replaced") from None
        if status.st_ino != inode or status.st_size < size:
            raise Replaced(f"the journal {self.folder} was replaced or rolled back")

    def append(self, chunks: Sequence[Chunk]) -> int:
        """Make the first few chunks durable, and return how many.

        After an OSError none of them counts, and the call may be repeated. Raises Replaced,
        before it writes, as `check` does.
        """
        written = self.write(chunks)
        self.accept(written)
        return written.count

    def write(self, chunks: Sequence[Chunk], shared: SharedSync | None = None) -> Written:
        """Do the first half of `append`. The records are durable once `shared` has synced."""
        self.check()
        with self._lock:
            fresh = not self._starts or self.end - self._starts[-1] >= FILE_BYTES
            file_start = self.end if fresh else self._starts[-1]
        records: list[bytes] = []
        end, seconds, ends = self.end, self.seconds, {}
        for chunk in chunks:
            records.append(_pack(chunk, end, seconds, self.mixed))
            end += len(records[-1])
            seconds += _duration(chunk) * (not self.mixed or chunk.channel == self.channel)
            ends[chunk.channel] = chunk.gps_start + _duration(chunk)
            if end - file_start >= FILE_BYTES:
                break
        inode = _write(self._path(file_start), self.end - file_start, b"".join(records), shared)
        return Written(len(records), file_start, inode, end, seconds, ends[chunk.channel], ends)

    def accept(self, written: Written) -> None:
        """Let readers see the records, which are now durable."""
        with self._lock:
            if not self._starts or self._starts[-1] != written.file_start:
                self._starts.append(written.file_start)
                self._inode = written.inode
            self.end, self.seconds, self.end_gps = written.end, written.seconds, written.end_gps
            self.channel_ends |= written.channel_ends

    def take_back(self, written: Written) -> None:
        """Remove records whose sync failed, or a restart could read them from the page cache."""
        with suppress(OSError):
            os.truncate(self._path(written.file_start), self.end - written.file_start)

    def read(self, position: int) -> Iterator[Record]:
        """Give the records from `position` on. Damaged bytes leave a hole in their positions."""
        while span := self._span(position):
            file_start, position, stop = span
            data = b""
            with suppress(FileNotFoundError), opened(self._path(file_start), os.O_RDONLY) as file:
                data = os.pread(file, stop - position, position - file_start)
            yield from _records(data, position, self.channel, self.mixed)
            position = stop

    def trim(self, position: int) -> None:
        """Delete what lies before `position`, except the last file, which holds `end_gps`."""
        with self._lock:
            spent = self._starts[: max(bisect_right(self._starts, position) - 1, 0)]
            del self._starts[: len(spent)]
        for file_start in spent:
            Path(self._path(file_start)).unlink(missing_ok=True)

    def _newest_file(self) -> tuple[str, int]:
        """The path of the file that was written last, and the least size that it must have."""
        if not self._starts:
            return f"{self.folder}/{_CHANNEL_FILE}", 0
        return self._path(self._starts[-1]), self.end - self._starts[-1]

    def _span(self, position: int) -> tuple[int, int, int] | None:
        """The start of the file to read next, and the positions to read between."""
        with self._lock:
            if position >= self.end or not self._starts:
                return None
            index = max(bisect_right(self._starts, position) - 1, 0)
            file_start, stop, *_ = (*self._starts[index : index + 2], self.end)
            return file_start, max(position, file_start), stop

    def _recover(self) -> None:
        while self._starts:
            file_start = self._starts[-1]
            path = Path(self._path(file_start))
            data = path.read_bytes()
            records = list(_records(data, file_start, self.channel, self.mixed))
            # The checksum leaves out the version, so a later format must change how it is made.
            if not records and data[:3] == _MAGIC and data[3:4] > bytes([VERSION]):
                raise InputError(
                    f"{path} is a journal of format {data[3]}, and this streampsd reads format "
                    f"{VERSION}: upgrade streampsd"
                )
            if records:
                last = records[-1]
                # This also syncs what a killed process wrote and never synced.
                _write(path, last.end - file_start, b"")
                sync_folder(self.folder)
                self.end, self.seconds = last.end, last.seconds_after
                self.end_gps = last.chunk.gps_start + _duration(last.chunk)
                return
            path.unlink()
            self._starts.pop()

    def _path(self, file_start: int) -> str:
        """The path is text, since making a Path for every message is a measurable cost."""
        return f"{self.folder}/{file_start:020d}.log"


def journalled_channel(folder: Path) -> str | None:
    """The channel of the journal in `folder`, if there is one."""
    try:
        return (folder / _CHANNEL_FILE).read_bytes().decode(errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        return None


def _duration(chunk: Chunk) -> float:
    return len(chunk.samples) / chunk.sample_rate


def _checksum(body: bytes | memoryview, position: int) -> int:
    """A CRC-32 seeded by the position, so that samples cannot be mistaken for a record."""
    return zlib.crc32(body, position & 0xFFFFFFFF)


def _pack(chunk: Chunk, position: int, seconds: float, mixed: bool) -> bytes:
    dtype = chunk.samples.dtype.str.encode()
    flags = chunk.continuity << 1 | bool(chunk.observing)
    body = _BODY.pack(chunk.gps_start, chunk.sample_rate, seconds, dtype, flags)
    if mixed:
        name = chunk.channel.encode(errors="surrogatepass")
        body += _NAME.pack(len(name)) + name
    body += chunk.samples.tobytes()
    return _FRAME.pack(_MAGIC, VERSION, _checksum(body, position), len(body)) + body


def _records(data: bytes, position: int, channel: str, mixed: bool) -> Iterator[Record]:
    """The undamaged records in `data`, which starts at `position`."""
    offset = 0
    while 0 <= offset <= len(data) - _FRAME.size:
        magic, _, checksum, length = _FRAME.unpack_from(data, offset)
        end = offset + _FRAME.size + length
        body = memoryview(data)[offset + _FRAME.size : end]
        whole = magic == _MAGIC and len(body) == length >= _BODY.size
        if not whole or checksum != _checksum(body, position + offset):
            offset = data.find(_MAGIC, offset + 1)
            continue
        gps_start, sample_rate, seconds, dtype, flags = _BODY.unpack_from(body)
        name, first = channel, _BODY.size
        if mixed:
            first += _NAME.size + _NAME.unpack_from(body, first)[0]
            name = bytes(body[_BODY.size + _NAME.size : first]).decode(errors="surrogatepass")
        samples = np.frombuffer(bytes(body[first:]), dtype.rstrip(b"\0").decode())
        chunk = Chunk(
            name, gps_start, sample_rate, samples, bool(flags & 1), Continuity(flags >> 1)
        )
        after = seconds + _duration(chunk) * (name == channel)
        yield Record(chunk, position + offset, position + end, seconds, after)
        offset = end


def _write(path: Path | str, offset: int, data: bytes, shared: SharedSync | None = None) -> int:
    """Make `data` the end of the file, from `offset` on, and return the file's inode.

    It is synced here, unless `shared` takes that on.
    """
    with opened(path, os.O_WRONLY | (0 if offset else os.O_CREAT)) as descriptor:
        status = os.fstat(descriptor)
        synced_later = shared is not None and shared.join(descriptor, status.st_dev)
        try:
            if status.st_size > offset:
                os.ftruncate(descriptor, offset)
            write_at(descriptor, data, offset)
            if not synced_later:
                os.fsync(descriptor)
                if offset == 0:
                    sync_folder(os.path.dirname(path))
        except OSError:
            with suppress(OSError):
                os.ftruncate(descriptor, offset)
            raise
    return status.st_ino
