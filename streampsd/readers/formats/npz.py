"""NumPy's .npz archives."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from streampsd.readers.arrays.variables import Variables, contents_of_variables
from streampsd.readers.track import Contents, reporting_damage


def contents(path: Path) -> Contents:
    return contents_of_variables(path, partial(_load, path))


def _load(path: Path, only: str | None) -> Variables:
    with (
        reporting_damage(path, ".npz"),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as archive,
    ):
        for name in [only] if only else archive.files:
            # Python objects are skipped, since loading them would run their code.
            with suppress(*[] if only else [ValueError]):
                yield name, np.asarray(archive[name])
