"""A response that is used is right, or comes with a warning that says why it may not be."""

import re
from pathlib import Path

import numpy as np
import pytest

import streampsd
from streampsd.conditioning.plan import plan_for
from streampsd.conditioning.response import gain_at, response_note
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.instruments import stages
from streampsd.instruments.load import with_response
from streampsd.instruments.motion import motion_of
from streampsd.instruments.stations import RESPONSE_WARNING, station_file, station_response
from streampsd.settings.analysis import Analysis
from testbed.stations import CHANNEL, write_station

obspy = pytest.importorskip("obspy")
inv = pytest.importorskip("obspy.core.inventory")

OBSPY = Path(obspy.__file__).parent
T = 1_400_000_000.0


def sample(name):
    return next(OBSPY.glob(f"**/tests/data/{name}"))


def edited(folder, edit, **options):
    """Write a station file whose response has been changed by `edit`."""
    path = write_station(folder / "s.xml", {CHANNEL: [(T, None, 1e9)]}, **options)
    inventory = obspy.read_inventory(path)
    edit(inventory[0][0][0].response)
    inventory.write(str(path), "STATIONXML")
    return path


def loaded(path, **settings):
    return with_response(Analysis(response=path, **settings), "sensor")


@pytest.mark.parametrize(
    ("factor", "unit", "warning"),
    [
        (1.04, "M/S", None),
        (-1, "M/S", None),
        (1e-9, "nm/s", None),
        (2 * np.pi, "M", None),
        (1.06, "M/S", "sensitivity of .* wrong by 0.5 dB"),
        (4e5, "M/S", "sensitivity of .* wrong by 112.0 dB"),
        (1, "nm/s", "wrong by 180.0 dB"),
        (1, "PA", "sensitivity in PA, but its stages in M/S"),
    ],
)
def test_the_stages_are_compared_with_the_sensitivity(tmp_path, factor, unit, warning):
    def edit(response):
        response.instrument_sensitivity.value *= factor
        response.instrument_sensitivity.input_units = unit

    path = edited(tmp_path, edit)
    if warning is None:
        assert "the full response" in response_note(loaded(path))
    else:
        with pytest.warns(UserWarning, match=warning):
            streampsd.Monitor(response=path)


def test_a_response_without_a_digitiser_has_a_warning():
    note = response_note(loaded(sample("**/CMG-3T_LP120_HF50_SG1500_STgroundVel.xml")))
    assert "ends in V, not in counts" in note


@pytest.mark.parametrize(
    ("name", "unit", "gain"),
    [
        ("RESP.blockette_62", "Pa", 1 / 1.5e-4),
        ("RESP.blockette_62_as_stage_0", "Pa", 1 / 1.5e-2),
        ("polynomial_response.xml", "m", 1 / 1.2135922330097088e-05),
    ],
)
def test_a_linear_polynomial_gives_the_inverse_of_its_slope(name, unit, gain):
    settings = loaded(sample(name), motion="displacement" if unit == "m" else None)
    (epoch,) = settings.loaded_response.epochs
    assert settings.unit == unit
    np.testing.assert_allclose(epoch.curve.power(np.array([0.01, 0.2])), gain**2)


def test_an_instrument_polynomial_needs_no_stages(tmp_path):
    def edit(response):
        response.instrument_sensitivity = None
        response.instrument_polynomial = inv.InstrumentPolynomial(
            "PA", "COUNTS", 0, 1, 0, 1e5, 0, [8e4, -0.02, 0]
        )

    settings = loaded(edited(tmp_path, edit, stages=False))
    np.testing.assert_allclose(gain_at(settings, plan_for(Analysis(), 32), T), 50**2)
    assert settings.unit == "Pa" and "polynomial" in response_note(settings)


@pytest.mark.parametrize("name", ["stationxml_BK.CMB.__.LKS.xml", "stationxml_IU.ANTO.30.LDO.xml"])
def test_a_polynomial_that_gives_no_gain_is_refused_by_name(name):
    with pytest.raises(InputError, match=r"polynomial response.*gain and unit"):
        loaded(sample(name))


def test_a_response_list_is_interpolated_and_never_extrapolated(tmp_path):
    def edit(response):
        points = [inv.response.ResponseListElement(f, f**2, 0) for f in (0.5, 1, 8)]
        response.response_stages = [
            inv.ResponseListResponseStage(1, 3, 1, "PA", "COUNTS", response_list_elements=points)
        ]
        response.instrument_sensitivity.value = 3

    settings = loaded(edited(tmp_path, edit, unit="PA"))
    plan = plan_for(Analysis(fmin=0.6, fmax=7), 32)
    np.testing.assert_allclose(gain_at(settings, plan, T), (3 * plan.frequencies**2) ** 2)
    with pytest.raises(InputError, match=r"covers 0\.5 to 8 Hz, but the band"):
        gain_at(settings, plan_for(Analysis(fmin=0.6, fmax=9), 32), T)


def obspys_sample_responses():
    mark = re.compile(rb"<(\w+:)?(FDSNStationXML|[Ii]nventory)|(?m:^\s*B050F03)|\A\d{6}V")
    for path in sorted(OBSPY.glob("**/tests/data/**/*")):
        if path.is_file():
            with path.open("rb") as file:
                if mark.search(file.read(4096)):
                    yield path


@pytest.mark.slow
def test_each_of_obspys_samples_matches_its_sensitivity_or_is_flagged(monkeypatch):
    right, flagged, points = 0, set(), stages.GRID_POINTS
    for path in obspys_sample_responses():
        try:
            stations = station_file(path, path.read_bytes())
        except InputError:
            continue
        # One file has 255 channels that share a dozen long filters, and a coarser grid is faster.
        monkeypatch.setattr(stages, "GRID_POINTS", 300 if len(stations) > 100 else points)
        for name, epochs in stations.items():
            try:
                response, _ = station_response(stations, path, name, None)
            except InputError:
                continue
            if RESPONSE_WARNING in response.note:
                flagged.add(path.name)
                continue
            for listed in epochs:
                stated = listed.response and listed.response.instrument_sensitivity
                at = gps_from_unix(listed.start_date.timestamp) if listed.start_date else -np.inf
                used = next((e for e in response.epochs if e.start <= at < e.end), None)
                if stated and stated.value and used and used.curve:
                    frequency = np.array([stated.frequency or used.curve.frequencies[0]])
                    if frequency > used.curve.frequencies[-1]:
                        continue  # The curve ends at Nyquist.
                    gain = np.sqrt(used.curve.power(frequency))
                    if motion := motion_of(stated.input_units):
                        gain *= motion.size * (2 * np.pi * frequency) ** (2 - motion.order)
                    assert gain == pytest.approx(abs(stated.value), rel=0.052), (path, name)
                    right += 1
    assert right > 400
    assert flagged >= {"RESP.OB.AAA._.BH_", "RESP.strain_meter", "issue3275.xml"}
    assert not flagged & {"IUANMO.xml", "BW_GR_misc.xml", "IM_IL31__BHZ.xml"}
