"""The arrays of a monitor's group, as Zarr version 3 metadata."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streampsd.core.rows import QUANTILES, Flag

CHUNK_ROWS = 4096
SHARD_ROWS = 64
LOG10_STEP = 0.001
MISSING = -(2**31)

SPECTRA = {"segment": "log10_psd", "rolling": "log10_rolling_psd"}

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_BLOSC = {
    "name": "blosc",
    "configuration": {
        "cname": "zstd",
        "clevel": 1,
        "shuffle": "shuffle",
        "typesize": 4,
        "blocksize": 0,
    },
}


@dataclass(frozen=True)
class Variable:
    dtype: str
    dimensions: tuple[str, ...]
    meaning: str
    attributes: dict[str, Any] = field(default_factory=dict)


_PACKED = {"scale_factor": LOG10_STEP, "add_offset": 0.0, "_FillValue": MISSING}
_FLAGS = {
    "flag_masks": [int(flag) for flag in Flag],
    "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
}
_CLOCK = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_BANDS = {"coordinates": "band_low band_high"}
_ROW = ("time",)
_SPECTRUM = ("time", "quantile", "frequency")

AXES = {
    "frequency": Variable("<f8", ("frequency",), "frequency", {"units": "Hz"}),
    "quantile": Variable("<f8", ("quantile",), "posterior quantile"),
    "band_low": Variable("<f8", ("band",), "lower edge of an RMS band", {"units": "Hz"}),
    "band_high": Variable("<f8", ("band",), "upper edge of an RMS band", {"units": "Hz"}),
}
COLUMNS = {
    "time": Variable("<i8", _ROW, "start of the segment, UTC", _CLOCK),
    "gps_start": Variable("<f8", _ROW, "start of the segment, in GPS seconds"),
    "ess": Variable("<f4", _ROW, "least effective sample size of the segment posterior"),
    "rhat": Variable("<f4", _ROW, "greatest split R-hat of the segment posterior"),
    "swap_rate": Variable("<f4", _ROW, "least swap rate between neighbouring temperatures"),
    "pool_segments": Variable("<i4", _ROW, "segments in the rolling posterior"),
    "flags": Variable("<i4", _ROW, "state of the row", _FLAGS),
    "change_probability": Variable("<f4", _ROW, "probability of a recent change"),
    "band_rms": Variable("<f8", ("time", "quantile", "band"), "RMS in input units", _BANDS),
    "bns_range_mpc": Variable(
        "<f4", ("time", "quantile"), "binary neutron star range", {"units": "Mpc"}
    ),
    "wander_sd": Variable("<f4", ("time", "band"), "wander of the log of a band's power", _BANDS),
    "wander_seconds": Variable(
        "<f4", ("time", "band"), "time in which the wander forgets", {"units": "s", **_BANDS}
    ),
}
WANDER = ("wander_sd", "wander_seconds")
"""The first release did not write these, so its rows read as NaN."""
VARIABLES = {
    **AXES,
    **COLUMNS,
    "log10_psd": Variable("<i4", _SPECTRUM, "one-sided PSD of the segment", _PACKED),
    "log10_rolling_psd": Variable("<i4", _SPECTRUM, "one-sided rolling PSD", _PACKED),
}


def array_metadata(name: str, rows: Any, frequencies: int, bands: int, unit: str) -> dict[str, Any]:
    variable = VARIABLES[name]
    sizes = {"time": rows, "quantile": len(QUANTILES), "frequency": frequencies, "band": bands}
    chunk_rows = SHARD_ROWS if name in SPECTRA.values() else CHUNK_ROWS
    chunk = [chunk_rows if axis == "time" else max(sizes[axis], 1) for axis in variable.dimensions]
    dtype = np.dtype(variable.dtype)
    metadata = {
        "shape": [sizes[axis] for axis in variable.dimensions],
        "zarr_format": 3,
        "node_type": "array",
        "data_type": dtype.name,
        "dimension_names": variable.dimensions,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if dtype.kind == "f" else 0,
        "codecs": [_BYTES],
        "attributes": {"long_name": variable.meaning, **variable.attributes},
    }
    if name in SPECTRA.values():
        metadata |= {"fill_value": MISSING, "codecs": [_sharding(chunk)]}
        metadata["attributes"] |= {"units": f"log10({unit or 'input'}^2/Hz)"}  # type: ignore[operator]
    return metadata


def _sharding(shard: list[int]) -> dict[str, Any]:
    """With its index first and no checksum on it, a shard grows without being rewritten."""
    return {
        "name": "sharding_indexed",
        "configuration": {
            "chunk_shape": [1, *shard[1:]],
            "codecs": [_BYTES, _BLOSC],
            "index_codecs": [_BYTES],
            "index_location": "start",
        },
    }
