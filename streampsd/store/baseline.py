"""The spectrum that an operator has pinned for a monitor to be compared with.

It is a copy, so it outlives retention, and it needs no lock, so it is pinned beside a daemon.
"""

import json
import os
from functools import lru_cache
from pathlib import Path
from uuid import uuid4

import numpy as np

from streampsd.core.errors import InputError
from streampsd.core.rows import QUANTILES, Flag
from streampsd.store import layout
from streampsd.store.disk import replace_file, sync_folder, writing
from streampsd.store.spectrum import Spectrum


def pin_baseline(store: Path, monitor: str, spectrum: Spectrum) -> None:
    fields = {
        "streampsd_format": layout.FORMAT_VERSION,
        "gps_start": spectrum.gps_start,
        "gps_end": spectrum.gps_end,
        "posterior": spectrum.posterior,
        "pool_segments": spectrum.pool_segments,
        "flags": int(spectrum.flags),
        "frequency": spectrum.frequencies.tolist(),
        "log10_psd": spectrum.log10_psd.round(3).tolist(),
    }
    path = _path(store, monitor)
    with writing(store):
        replace_file(path, json.dumps(fields).encode(), path.with_name(f".{uuid4().hex}.partial"))


def clear_baseline(store: Path, monitor: str) -> None:
    path = _path(store, monitor)
    with writing(store):
        path.unlink(missing_ok=True)
        sync_folder(path.parent)


def read_baseline(store: Path, monitor: str) -> Spectrum | None:
    """Costs one `stat` and returns the same object for as long as the file is unchanged."""
    path = _path(store, monitor)
    try:
        status = os.stat(path)
        return _read(path, (status.st_ino, status.st_mtime_ns, status.st_size))
    except (FileNotFoundError, NotADirectoryError):
        return None


def _path(store: Path, monitor: str) -> Path:
    return layout.side_folder(Path(store), monitor) / "baseline.json"


@lru_cache(maxsize=1024)
def _read(path: Path, _stamp: tuple[int, int, int]) -> Spectrum:
    try:
        fields = json.loads(path.read_bytes())
        layout.refuse_newer(path, fields["streampsd_format"])
        frequencies = np.array(fields["frequency"], float)
        return Spectrum(
            frequencies,
            np.array(fields["log10_psd"], float).reshape(len(QUANTILES), len(frequencies)),
            float(fields["gps_start"]),
            float(fields["gps_end"]),
            fields["posterior"],
            int(fields["pool_segments"]),
            Flag(fields["flags"]),
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged: pin the baseline again, or clear it") from None
