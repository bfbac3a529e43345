from datetime import UTC, datetime

import numpy as np
import pytest

import streampsd
from streampsd.settings.analysis import Analysis
from testbed.results import START, result, results, write

PACKING = 1.2e-3


@pytest.fixture
def export(command, store, tmp_path):
    def run(time, *options):
        out = tmp_path / "psd.txt"
        status, _, errors = command("export", store, "--gps", time, "--out", out, *options)
        return status, errors, np.loadtxt(out).T if out.exists() else None

    return run


@pytest.mark.parametrize(
    ("options", "field", "power", "quantiles"),
    [
        ([], "log10_rolling_psd", 1, [1]),
        (["--asd"], "log10_rolling_psd", 0.5, [1]),
        (["--posterior", "segment"], "log10_psd", 1, [1]),
        (["--quantiles", "--asd"], "log10_rolling_psd", 0.5, [0, 1, 2]),
    ],
)
def test_the_columns_are_the_rows_spectrum(export, options, field, power, quantiles):
    status, errors, (frequencies, *values) = export(START + 13.5, *options)
    assert (status, errors) == (0, "")
    np.testing.assert_array_equal(frequencies, result(3).frequencies)
    expected = 10 ** (power * getattr(result(3).row, field)[quantiles])
    np.testing.assert_allclose(values, expected, rtol=PACKING)


def test_a_utc_time_is_the_same_as_its_gps_time(export):
    np.testing.assert_array_equal(export("2024-05-17 16:53:14")[2], export(START + 12)[2])
    assert not np.array_equal(export("2024-05-17T16:53:13.9Z")[2], export(START + 12)[2])


@pytest.mark.parametrize(
    ("time", "reason"),
    [
        (START + 48, "in a gap, from 1400000048 to 1400000056"),
        (START - 1, "rows run from GPS 1400000000"),
        (START + 80, "up to GPS 1400000080"),
        ("yesterday", "neither GPS seconds nor an ISO date"),
        ("nan", "neither GPS seconds nor an ISO date"),
    ],
)
def test_a_time_with_no_spectrum_is_refused(export, time, reason):
    status, errors, written = export(time)
    assert status == 2 and reason in errors and written is None


def test_a_deleted_spectrum_is_refused(export, store):
    write(store, results(range(20, 70)), retain_gb=1e-9)
    status, errors, _ = export(START)
    assert status == 2 and "retention has deleted it" in errors


def test_the_warning_lasts_from_the_segment_of_a_change_until_it_is_raised(export):
    warned = {t: "warning" in export(START + t)[1] for t in (19.9, 21, 22, 31.9, 32)}
    assert warned == {19.9: False, 21: True, 22: True, 31.9: True, 32: False}


def test_a_transient_taints_only_the_segment_posterior(export):
    assert export(START + 9)[1] == ""
    assert "holds a transient" in export(START + 9, "--posterior", "segment")[1]


def test_a_missing_folder_is_named(command, store, tmp_path):
    status, _, errors = command("export", store, "--gps", START, "--out", tmp_path / "no" / "x")
    assert status == 2 and "there is no folder" in errors


@pytest.mark.parametrize("kind", ["psd", "asd"])
def test_bilby_reads_the_file(command, tmp_path, kind):
    detector = pytest.importorskip("bilby.gw.detector")
    made = result(0, rate=4096.0)
    store, out = write(tmp_path / "s", [made], name="Süd\n1 2"), tmp_path / "out.txt"
    assert (
        command("export", store, "--gps", START, "--out", out, *["--asd"] * (kind == "asd"))[0] == 0
    )
    density = detector.PowerSpectralDensity(**{f"{kind}_file": str(out)})
    read = density.power_spectral_density_interpolated(made.frequencies)
    np.testing.assert_allclose(read, 10 ** made.row.log10_rolling_psd[1], rtol=PACKING)


def test_python_gets_a_frequency_series(store):
    pytest.importorskip("gwpy")
    from astropy.time import Time
    from astropy.units import Quantity
    from gwpy.frequencyseries import FrequencySeries
    from gwpy.time import to_gps

    psd = streampsd.read_psd(str(store), START + 13)
    assert isinstance(psd, FrequencySeries)
    assert (psd.name, psd.epoch.gps, psd.df.value) == ("h1", START + 12, 0.25)
    assert str(psd.unit) == "strain2 / Hz"
    np.testing.assert_array_equal(psd.frequencies.value, result(3).frequencies)
    np.testing.assert_allclose(psd.value, 10 ** result(3).row.log10_rolling_psd[1], rtol=PACKING)
    moment = datetime(2024, 5, 17, 16, 53, 15, tzinfo=UTC)
    for time in (
        moment,
        moment.isoformat(),
        Time(moment),
        to_gps(moment),
        Quantity(START + 13, "s"),
    ):
        assert streampsd.read_psd(store, time).epoch.gps == START + 12
    high = streampsd.read_psd(store, START + 13, quantile=0.95, asd=True)
    np.testing.assert_allclose((high**2 / psd).to("").value, 10**0.05, rtol=2 * PACKING)
    with pytest.warns(UserWarning, match="not raised until"):
        streampsd.read_psd(store, START + 25)
    for options in ({"quantile": 0.9}, {"posterior": "roling"}, {"monitor": "l1"}):
        with pytest.raises(streampsd.InputError):
            streampsd.read_psd(store, START, **options)


@pytest.mark.parametrize("unit", ["", "m/s", "widgets per day"])
def test_any_unit_is_carried(tmp_path, unit):
    pytest.importorskip("gwpy")
    write(tmp_path, [result(0, level=0.0)], settings=Analysis(segment=4.0, unit=unit))
    expected = {"": "1 / Hz", "m/s": "m2 / (Hz s2)"}.get(unit, f"{unit}2 / Hz")
    assert str(streampsd.read_psd(tmp_path, START).unit) == expected
