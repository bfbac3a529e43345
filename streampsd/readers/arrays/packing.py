"""Decode values that are stored as netCDF's CF conventions say: scaled, offset, or missing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

# netCDF leaves these in cells that were never written, if a variable has no _FillValue.
_DEFAULT_FILLS = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


@dataclass(frozen=True)
class Packing:
    """A value is `scale` times the stored number plus `offset`, unless that number is missing."""

    scale: float
    offset: float
    fills: tuple[float, ...]
    valid: tuple[float, float] | None
    """A stored number is missing if it is one of `fills`, or lies outside this range."""
    unsigned: bool
    """Classic netCDF has no unsigned types, so an attribute marks them."""

    @classmethod
    def of(cls, attributes: Mapping[str, Any], dtype: np.dtype[Any], is_netcdf: bool) -> Self:
        """Read the attributes of a variable whose stored type is `dtype`."""

        def numbers(name: str) -> list[Any]:
            values = np.ravel(attributes.get(name, []))
            try:
                return (values if values.dtype.kind in "fiu" else values.astype(float)).tolist()
            except (TypeError, ValueError):
                return []

        default = _DEFAULT_FILLS.get(dtype.str[1:]) if is_netcdf else None
        fills = (numbers("_FillValue") or [default] * bool(default)) + numbers("missing_value")
        if dtype.kind == "f":
            # An attribute may have more digits than the variable.
            with np.errstate(over="ignore"):
                fills = np.array(fills, dtype).tolist()
        (scale, *_), (offset, *_) = [*numbers("scale_factor"), 1], [*numbers("add_offset"), 0]
        unsigned = dtype.kind == "i" and "true" in str(attributes.get("_Unsigned", "")).lower()
        low, high = numbers("valid_min") or [-np.inf], numbers("valid_max") or [np.inf]
        low, high = [*numbers("valid_range"), *low, *high][:2]
        limits = [np.ravel(attributes[key]) for key in attributes if key.startswith("valid_")]
        # Some files give the range of a packed variable unpacked, which its type then shows.
        packed = (scale, offset) != (1, 0) and dtype.kind != "f"
        unpacked = packed and any(each.dtype.kind == "f" for each in limits)
        valid = (low, high) if is_netcdf and low < high and limits and not unpacked else None
        return cls(scale, offset, tuple(fills), valid, unsigned)

    def decode(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return the values, with NaN for those that are missing."""
        if stored.dtype.kind not in "fiu":
            return stored
        values = stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        missing = np.isin(stored, self.fills) if self.fills else np.zeros(1, bool)
        if self.valid:
            missing = missing | (values < self.valid[0]) | (values > self.valid[1])
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.float64) * self.scale + self.offset
        return np.where(missing, np.nan, values) if missing.any() else values
