"""Which reader a file needs. Its first bytes decide, not its name."""

import re
import struct
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from urllib.parse import unquote, urlsplit

from streampsd.core.encoding import encoding_of
from streampsd.core.errors import InputError
from streampsd.readers import seismic
from streampsd.readers.text import reader as text
from streampsd.readers.text.dialect import is_comment
from streampsd.readers.track import Contents

_SIGNATURES = {
    "hdf5": re.compile(rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n", re.DOTALL),
    "gwf": re.compile(rb"IGWD\0"),
    "npy": re.compile(rb"\x93NUMPY"),
    "npz": re.compile(rb"PK\x03\x04.{26}[^\0]{1,255}?\.npy", re.DOTALL),
    "mat": re.compile(rb"MATLAB 5\.0 MAT-file"),
    "wav": re.compile(rb"(RIFF|RF64|BW64).{4}WAVE", re.DOTALL),
}
_MINISEED = re.compile(rb"[\d \0]{6}[DRQMV][ \0]")
_RESPONSE = re.compile(rb"<FDSNStationXML|^B050F03 +Station", re.MULTILINE)
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1": "Parquet; save it as CSV or .npy",
    b"fLaC": "FLAC; save it as WAV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}
_DATA_SUFFIX = r"\.(?i:gwf|hdf5?|h5|np[yz]|mat|lvm|txt|csv|dat|gz|wav|sac|mseed|miniseed)"
# A LAL cache, a Virgo frame file list, or a bare list of files.
_CACHE_LINES = (
    re.compile(rf"\S+\s+\S+\s+[\d.-]+\s+[\d.-]+\s+(?P<file>.+{_DATA_SUFFIX})"),
    re.compile(rf"(?P<file>\S+{_DATA_SUFFIX})(\s+[\d.]+){{4}}"),
    re.compile(rf"(?P<file>.+{_DATA_SUFFIX})"),
)


def expanded(path: Path) -> Iterator[Path]:
    """The file itself, or the files that it lists if it is a cache."""
    if _format(path) != "text":
        yield path
        return
    entries = []
    for line in text.lines(path):
        if line.strip() and not is_comment(line):
            found = next(
                filter(None, (form.fullmatch(line.strip()) for form in _CACHE_LINES)), None
            )
            if found is None:
                yield path
                return
            entries.append(found["file"])
    yield from [_listed(path, entry) for entry in entries] or [path]


def contents(path: Path) -> Contents:
    """Readers are imported here, since each has a library of its own."""
    kind = _format(path)
    if kind == "text":
        return text.contents(path)
    if kind in ("npz", "mat"):
        return import_module(f"{__package__}.variables").contents(path, kind)
    if kind in _SIGNATURES:
        return import_module(f"{__package__}.{kind}").contents(path)
    try:
        return seismic.contents(path, kind)
    except InputError as error:
        if kind in ("SAC", "MSEED"):
            raise
        # Several of ObsPy's formats have no signature, so almost any bytes may pass for one.
        raise InputError(f"{error}, or it is not in a format that streampsd reads") from None


def _listed(cache: Path, entry: str) -> Path:
    address = urlsplit(entry)
    if address.scheme == "file":
        return Path(unquote(address.path))
    if address.netloc:
        raise InputError(f"{cache} lists {entry}, which is not a local file; download it first")
    beside = cache.parent / entry
    return beside if beside.exists() else Path(entry)


def _format(path: Path) -> str:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the files in it")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device; save the data to a file first")
    try:
        start = text.head(path, 4096)
        with path.open("rb") as file:
            packed = file.read(2) == text.GZIP_MAGIC
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    if not start:
        raise InputError(f"{path} is empty")
    kind = _identify(path, start)
    if packed and kind != "text":
        raise InputError(f"{path} is gzipped and not text; unpack it first")
    return kind


def _identify(path: Path, start: bytes) -> str:
    for kind, signature in _SIGNATURES.items():
        if signature.match(start):
            return kind
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}")
    if _RESPONSE.search(start):
        raise InputError(f"{path} is an instrument's response, not its samples; use --response")
    if len(start) >= 632 and any(
        struct.unpack_from(f"{o}i", start, 304)[0] in (6, 7) for o in "<>"
    ):
        return "SAC"
    decoded = start.decode(encoding_of(start), errors="replace")
    binary = re.search(r"[\0-\x08\x0e-\x19]", decoded)
    if _MINISEED.match(start) and (binary or start[6:7] == b"V"):
        return "MSEED"
    if binary and path.suffix.lower() == ".mat":
        return "mat"  # MATLAB's version 4 has no signature.
    if (binary or seismic.TEXT_SIGNATURES.match(start)) and (known := seismic.format_of(path)):
        return known
    if binary or path.suffix.lower() in (".hdf5", ".h5", ".gwf", ".npy", ".wav"):
        raise InputError(
            f"{path} is not in a format that streampsd reads: its content is not "
            "HDF5, GWF, .npy, .npz, .mat, a text table, WAV, or a waveform file that ObsPy reads "
            "(which needs pip install 'streampsd[seismic]')"
        )
    return "text"
