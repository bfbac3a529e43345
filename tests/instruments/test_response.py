import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampsd.conditioning.plan import plan_for
from streampsd.conditioning.response import epoch_changes, gain_at, response_digest, response_note
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.instruments.load import with_response
from streampsd.instruments.tables import table_curve
from streampsd.settings.analysis import Analysis
from testbed.ppsd import obspy_data
from testbed.stations import CHANNEL, amplitude, write_station

obspy = pytest.importorskip("obspy")

T = 1_400_000_000.0
PLAN = plan_for(Analysis(), 32)
F = PLAN.frequencies
OMEGA = 2 * np.pi * F
TOLERANCE = 2.5e-3


def loaded(channel=CHANNEL, **settings):
    return with_response(Analysis(**settings), channel)


@pytest.fixture
def station(tmp_path):
    def write(epochs=((T, None, 1e9),), **options):
        return write_station(tmp_path / "station.xml", {CHANNEL: epochs}, **options)

    return write


@pytest.mark.parametrize(
    ("stated", "motion", "unit", "factor"),
    [
        ("M/S", None, "m/s^2", 1 / OMEGA),
        ("M/S", "velocity", "m/s", 1),
        ("M/S", "displacement", "m", OMEGA),
        ("M/S**2", None, "m/s^2", 1),
        ("nm/s", "velocity", "m/s", 1e9),
        ("UM/S", "velocity", "m/s", 1e6),
        ("G", None, "m/s^2", 1 / 9.80665),
        ("GAL", "velocity", "m/s", 100 * OMEGA),
        ("mGal", None, "m/s^2", 1e5),
        ("meters per second", "velocity", "m/s", 1),
        ("PA", None, "Pa", 1),
        ("MBAR", None, "mbar", 1),
    ],
)
def test_a_response_gives_its_closed_form_in_each_unit(station, stated, motion, unit, factor):
    path = station(unit=stated)
    settings = loaded(response=path, motion=motion)
    path.unlink()
    travelled = pickle.loads(pickle.dumps(settings))
    assert travelled.unit == unit
    assert travelled.model_dump().keys() == Analysis().model_dump().keys()
    expected = (amplitude(F, 1e9) * factor) ** 2
    np.testing.assert_allclose(gain_at(travelled, PLAN, T), expected, rtol=TOLERANCE)


@pytest.mark.parametrize("suffix", ["xml", "resp", "dataless"])
def test_each_form_of_a_real_response_matches_evalresp(suffix):
    path, plan = obspy_data() / f"IUANMO.{suffix}", plan_for(Analysis(fmax=0.45), 1)
    response = obspy.read_inventory(path)[0][0][0].response
    expected = np.abs(response.get_evalresp_response_for_frequencies(plan.frequencies, "ACC")) ** 2
    found = gain_at(loaded("IU.ANMO.00.LHZ", response=path), plan, 946339215)
    np.testing.assert_allclose(found, expected, rtol=TOLERANCE)


@pytest.mark.slow
def test_each_real_epoch_matches_evalresp(real_data):
    path = real_data / "long" / "sensors" / "RESP.II.KAPI.00.BHZ"
    settings = loaded("II.KAPI.00.BHZ", response=path)
    for channel in (each for station in obspy.read_inventory(path)[0] for each in station):
        plan = plan_for(Analysis(fmin=0.005), channel.sample_rate)
        expected = channel.response.get_evalresp_response_for_frequencies(plan.frequencies, "ACC")
        found = gain_at(settings, plan, gps_from_unix(channel.start_date.timestamp))
        np.testing.assert_allclose(found, np.abs(expected) ** 2, rtol=2 * TOLERANCE)


def test_a_lone_sensitivity_is_used_and_said_to_be_so(station):
    assert "only the sensitivity" not in response_note(loaded(response=station()))
    settings = loaded(response=station(stages=False))
    assert "only the sensitivity" in response_note(settings)
    np.testing.assert_allclose(gain_at(settings, PLAN, T), (amplitude(1, 1e9) / OMEGA) ** 2)


def test_each_segment_gets_its_epoch(station):
    epochs = [(T, T + 319, 1.0), (T + 320, T + 640, 1.0), (T + 640, T + 999, 3.0)]
    settings = loaded(response=station([*epochs, (T + 2000, None, 2.0)][::-1]))
    first = gain_at(settings, PLAN, T)
    for start, ratio in ((304, 1), (608, 1), (624, 5), (640, 9), (10**7, 4)):
        np.testing.assert_allclose(gain_at(settings, PLAN, T + start), ratio * first, rtol=1e-6)
    assert not epoch_changes(settings, T - 1, T + 640) and epoch_changes(settings, T, T + 641)
    with pytest.raises(InputError, match=r"no epoch.*one ends at .*17:09:41.*starts at .*17:26:22"):
        gain_at(settings, PLAN, T + 1200)
    with pytest.raises(InputError, match="no epoch"):
        gain_at(settings, PLAN, T - 16)
    assert response_digest(settings) != response_digest(loaded(response=station(epochs)))


def test_a_bad_epoch_is_an_error_only_for_its_own_data(station):
    epochs = [(T, T + 99, 1.0), (T, T + 99, 2.0), (T + 99, None, 1.0)]
    settings = loaded(response=station(epochs))
    assert gain_at(settings, PLAN, T + 100).all()
    with pytest.raises(InputError, match="listed twice"):
        gain_at(settings, PLAN, T)


def test_an_open_epoch_applies_again_after_the_closed_ones_inside_it(station):
    epochs = [(T, None, 1.0), (T + 1000, T + 1999, 2.0), (T + 2000, T + 3000, 3.0)]
    settings = loaded(response=station(epochs))
    first = gain_at(settings, PLAN, T)
    for start, ratio in ((1100, 4), (1984, 6.5), (2100, 9), (3000, 1), (10**7, 1)):
        np.testing.assert_allclose(gain_at(settings, PLAN, T + start), ratio * first, rtol=1e-6)
    assert "overlaps an earlier one" in response_note(settings)


def test_the_channel_picks_the_response(tmp_path, station):
    both = {CHANNEL: [(T, None, 1.0)], "XX.STA..BHN": [(T, None, 2.0)]}
    path = write_station(tmp_path / "both.xml", both)
    vertical = gain_at(loaded(response=path), PLAN, T)
    for north in (
        loaded("XX.STA..BHN", response=path),
        loaded("XX/STA/--/BHN", response=path),
        loaded("north", response=path, response_channel="XX.STA..BHN"),
    ):
        np.testing.assert_allclose(gain_at(north, PLAN, T), 4 * vertical)
    assert loaded("vault", response=station()).unit == "m/s^2"
    for channel, file in (("vault", path), ("XX.STA.00.BHE", station())):
        with pytest.raises(InputError, match=f"no channel {channel}; it has .*{CHANNEL}"):
            loaded(channel, response=file)


def test_a_gain_and_a_table_multiply(tmp_path):
    (table := tmp_path / "table.txt").write_text("0.01 0.1\n100 1000\n")
    np.testing.assert_allclose(gain_at(loaded(gain=3.0), PLAN, 0), 9)
    np.testing.assert_allclose(gain_at(loaded(gain=3.0, response=table), PLAN, 0), (30 * F) ** 2)
    speed = loaded(gain=256.0, unit="g", motion="velocity")
    assert speed.unit == "m/s"
    np.testing.assert_allclose(gain_at(speed, PLAN, 0), (256 / 9.80665 * OMEGA) ** 2)
    with pytest.raises(InputError, match=r"covers 0\.01 to 100 Hz, but the band is 20 to 1600"):
        gain_at(loaded(response=table), plan_for(Analysis(), 4096), 0)
    assert gain_at(loaded(), PLAN, 0) is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"gain": 2.0}, "leave out the setting gain"),
        ({"unit": "m/s"}, "choose among .* with motion"),
        ({"response": "missing.xml"}, "cannot read the response"),
        ({"response": None, "motion": "velocity", "unit": "Pa"}, "motion needs"),
        ({"response": None, "response_channel": CHANNEL}, "needs a response"),
        ({"response": None, "gain": 1e-200}, "gains must be from"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(station, settings, cause):
    with pytest.raises(InputError, match=cause):
        loaded(**{"response": station()} | settings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "nor a table"),
        ("<html>404</html>", "is no StationXML"),
        ("1 2\n2 x\n", "line 2: expected a frequency and a gain"),
        ("Hz,dB\nn/a,1\n2,3\n3,4\n", "line 2: expected a frequency and a gain"),
        ("Hz,dB re 1 V\nn/a,1\n2,3\n3,4\n", "line 2: expected a frequency and a gain"),
        ("1 -2\n2 1\n", "head the column dB"),
        ("1 2\n1 3\n", "listed twice"),
        ("10;2\n1,000;3\n", "decimals or thousands"),
        ("1,2,45\n2,,45\n", "line 2: expected a frequency and a gain"),
        ("gain,frequency\n1,2\n2,3\n", "must be the first column"),
        ("period gain\n1 2\n2 3\n", "against period"),
        ("Frequency,Real,Imaginary\n1,2,1\n2,3,1\n", "must be the amplitude gain"),
        ("Frequency,Deviation (%)\n1,2\n2,3\n", "must be the amplitude gain"),
        ("# Preamplifier gain 20 dB\n1 2\n2 3\n", "a title mentions dB"),
        ("Freq Open circuit gain Level dB\n1 2 6\n2 3 9\n", "unclear which column"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, text, cause):
    (path := tmp_path / "bad").write_text(text)
    with pytest.raises(InputError, match=f"{path}.*{cause}"):
        loaded(response=path)


@given(
    st.dictionaries(st.floats(1e-3, 1e4), st.floats(-99, 99), min_size=2),
    st.sampled_from([(" ", "."), (",", "."), (", ", "."), ("\t", ","), (";", ","), ("  ", ",")]),
    st.sampled_from(["", "# "]),
)
def test_a_table_in_any_dialect_reads_back(rows, dialect, mark):
    lines = [["Frequency (kHz)", "gain_dB", "phase"]]
    lines += [[f"{x:.17e}".replace(".", dialect[1]) for x in (*row, 0.5)] for row in rows.items()]
    curve = table_curve("t", "A title\n" + mark + "\n".join(map(dialect[0].join, lines)))
    np.testing.assert_allclose(curve.frequencies, 1000 * np.array(sorted(rows)))
    np.testing.assert_allclose(curve.gains, [10 ** (rows[key] / 20) for key in sorted(rows)])


@pytest.mark.parametrize(
    ("header", "row", "hertz", "gain"),
    [
        ("Frequency (Hz),Magnitude,Magnitude (dB)", "{},20,26", 1, 20),
        ("Frequency Magnitude Magnitude (dB)", "{} 20 26", 1, 20),
        ("Frequency,Magnitude,Magnitude\nkHz,V/g,dB", "{},20,26", 1e3, 20),
        ("Frequency Magnitude Phase\n[kHz] [dB] [deg]", "{} 20 26", 1e3, 10),
        ("Frequency,Level\n,dB", "{},20", 1, 10),
        ("Frequency (Hz),Response (dB re 1 kHz)", "{},20", 1, 10),
        ("Frequency Response dB re 1 kHz,\nfreq,gain_db_re_1khz", "{},20", 1, 10),
        ("Freq Hz Level re 1 kHz in dB", "{} 20", 1, 10),
        ("Frequency (kHz);Sensitivity (mV/Pa re 94 dB SPL)", "{};20", 1e3, 20),
        ("f [Hz],S [V/Pa, at 94 dB],U [dB]", "{},20,0.1", 1, 20),
        ("Frequency,Gain,Bandwidth (kHz)", "{},20,3", 1, 20),
        ("Frequency (Hz),Phase (deg),Magnitude (dB)", "{},45,20", 1, 10),
        ("omega (rad/s),gain", "{},20", 1 / (2 * np.pi), 20),
        ("# Calibrated at 1 kHz, up to 20 kHz", "{} 20", 1, 20),
        ("# Preamplifier: 40 dB\nfrequency,gain", "{},20", 1, 20),
        ("# Gains are in dB", "{} 20", 1, 10),
        ("kHz dB", "{} 20", 1e3, 10),
        ('"Sens Factor =-1.2dB, SERNO: 7001234"', "{}\t-20", 1, 0.1),
        ("* Freq(Hz) SPL(dB) Phase(degrees)", "{} 20 5", 1, 10),
    ],
)
def test_a_unit_belongs_to_its_own_column(header, row, hertz, gain):
    curve = table_curve("t", "\n".join([header, row.format(1), row.format(2)]))
    assert curve.frequencies == pytest.approx((hertz, 2 * hertz))
    assert curve.gains == pytest.approx((gain, gain))


@pytest.mark.parametrize("cell", ["", "#N/A"])
def test_a_row_without_its_frequency_is_refused(tmp_path, cell):
    (path := tmp_path / "a.csv").write_text(f"hz,gain,phase\n1,2,3\n{cell},4,5\n10,6,7\n")
    with pytest.raises(InputError, match="line 3: expected a frequency"):
        with_response(Analysis(response=path), "x")


@pytest.mark.parametrize(
    ("headings", "frequency", "gain"),
    [
        ("Hz,Error (dB),Gain", 1, 3),
        ("Hz,Input (V),GainDB", 1, 10**0.15),
        ("omega,Level (dBm),Noise (dB)", 0.5 / np.pi, 10**0.1),
    ],
)
def test_the_gain_is_told_from_other_columns(tmp_path, headings, frequency, gain):
    (path := tmp_path / "a.csv").write_text(f"{headings}\n1,2,3\n10,6,7\n")
    curve = with_response(Analysis(response=path), "x").loaded_response.epochs[0].curve
    assert (curve.frequencies[0], curve.gains[0]) == pytest.approx((frequency, gain))
