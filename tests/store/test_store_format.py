"""A store of format version 1, from a simulated sensor. Every release must open it as it is."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from streampsd.settings.analysis import Analysis
from streampsd.store.reader import open_monitor
from testbed.results import START, results, write


@pytest.fixture
def store(tmp_path):
    """White noise of PSD 1 at 64 Hz, nine times louder from 60 s; from 128 s, 8 s at 128 Hz."""
    with tarfile.open(Path(__file__).parents[1] / "fixtures" / "store-format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "psd.zarr"


def test_it_reads(store):
    reader = open_monitor(store)
    assert (reader.name, reader.unit, reader.rows) == ("sensor", "m/s", 32)
    events = [(event.kind, round(event.gps - START)) for event in reader.events()]
    assert events == [("change", 60), ("gap", 120)]
    spectra = (reader.baseline(), reader.spectrum_at(START + 119))
    levels = [spectrum.log10_psd[1].mean() for spectrum in spectra]
    np.testing.assert_allclose(levels, np.log10([1, 9]), atol=0.05)
    data = xr.open_zarr(store, group="sensor")
    np.testing.assert_allclose(data.log10_rolling_psd[-1], spectra[1].log10_psd)


def test_it_takes_more_rows(store):
    stored = list(open_monitor(store).events())
    settings = Analysis(segment=4.0, unit="m/s")
    write(store, results([33, 34], rate=128.0), stored, name="sensor", settings=settings)
    assert (xr.open_zarr(store, group="sensor~2").gps_start - START).values.tolist() == [
        *range(128, 140, 4)
    ]
    assert list(open_monitor(store).events()) == stored


def test_its_rows_have_no_wander_and_later_rows_do(store):
    assert np.isnan(open_monitor(store).values("wander_sd")).all()
    rows = results([34], rate=128.0)
    write(store, rows, name="sensor", settings=Analysis(segment=4.0, unit="m/s"))
    known = rows[0].row.wander_sd
    expected = [known * np.nan, known * np.nan, known]
    np.testing.assert_array_equal(xr.open_zarr(store, group="sensor~2").wander_sd, expected)
    np.testing.assert_array_equal(open_monitor(store).values("wander_sd")[-3:], expected)
