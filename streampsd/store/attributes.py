"""The settings that a group records, and which changes to them fit its rows."""

import json
from typing import Any

import numpy as np

from streampsd import __version__
from streampsd.conditioning.plan import Plan, plan_for
from streampsd.core.errors import InputError
from streampsd.settings.analysis import Analysis
from streampsd.store.group_reader import GroupReader
from streampsd.store.layout import FORMAT_VERSION

_GRID_KEYS = ("segment", "fmin", "fmax", "rms_bands")
# Rates within a hair of each other, as 4096 and 4095.9999999, give one grid.
_SAME_GRID = 1e-7


def fresh(monitor: str, channel: str, settings: Analysis) -> dict[str, Any]:
    return {
        "streampsd_format": FORMAT_VERSION,
        "streampsd_version": __version__,
        "monitor": monitor,
        "channel": channel,
        "unit": settings.unit,
        "settings": settings.model_dump(mode="json"),
        "history": [],
    }


def updated(part: GroupReader, wanted: dict[str, Any]) -> dict[str, Any]:
    """The part's attributes with new values. What they replace goes into `history`."""
    old = part.attributes
    new = {**old, **{key: value for key, value in wanted.items() if value not in ("", [])}}
    before, after = ({**values["settings"], **values} for values in (old, new))
    changes = {
        key: [before[key], value]
        for key, value in after.items()
        if key in before and key not in ("settings", "time_restarts") and before[key] != value
    }
    if changes:
        new["history"] = [*old["history"], {"from_row": part.rows, "changed": changes}]
    return new


def fits(part: GroupReader, plan: Plan) -> bool:
    """Whether rows made to the plan lie on the part's grid."""
    return (
        (part.bins, part.bands) == (len(plan.frequencies), len(plan.rms_bands))
        and np.allclose(part.frequencies, plan.frequencies, rtol=_SAME_GRID, atol=0)
        and np.allclose(part.rms_bands, plan.rms_bands, rtol=_SAME_GRID, atol=0)
    )


def refuse_misfit(part: GroupReader, settings: Analysis) -> None:
    """Refuse settings that give the stored sample rate another grid, or the rows another unit."""
    old, new = part.attributes["settings"], settings.model_dump(mode="json")
    try:
        same_grid = fits(part, plan_for(settings, part.attributes["sample_rate"]))
    except InputError:
        same_grid = False
    keys = [] if same_grid else [key for key in _GRID_KEYS if old.get(key) != new[key]]
    if old.get("unit") and settings.unit not in ("", old["unit"]):
        keys.append("unit")
    if keys:
        listed = "; ".join(f"{k} was {_show(old.get(k))} and is now {_show(new[k])}" for k in keys)
        raise InputError(
            f"{part.folder.parent}: the settings do not fit the rows of monitor "
            f"{part.attributes['monitor']!r}: {listed}.\n"
            "Set that back, or use another monitor name or another store."
        )


def _show(value: Any) -> str:
    return "the default" if value is None else json.dumps(value)
