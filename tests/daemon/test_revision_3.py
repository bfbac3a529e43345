"""What revision 3 of format 1 left on disk. The archive is never made again: mend the code."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray

from streampsd import Flag
from streampsd.cli import main
from streampsd.store import snippets
from streampsd.store.budgets.reader import open_budget
from streampsd.store.lines import lines_by
from streampsd.store.reader import open_monitor
from streampsd.store.spectrogram import spectrogram
from streampsd.store.summaries.distribution import distribution
from testbed import streams
from testbed.daemon import Daemon
from testbed.webhooks import WebhookServer
from tests.fixtures import make_revision_3 as made

EVERYTHING = -np.inf, np.inf


@pytest.fixture
def store(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures" / "format-1-revision-3.tar.xz") as tar:
        tar.extractall(tmp_path, filter="data")
    return tmp_path / "psd.zarr"


def tone_of(reader):
    lines = lines_by(reader, np.inf).lines
    return min(lines, key=lambda line: abs(line.frequency - made.TONE_HZ))


@pytest.mark.parametrize("name", ["z", "pump", "floor"])
def test_every_array_and_event_reads_as_xarray_and_json_read_it(store, name):
    reader, rows = open_monitor(store, name), streams.rows_of(store, name)
    assert {"mean", "lines", "log10_psd"} <= set(rows)
    for array in rows:
        np.testing.assert_allclose(reader.values(array), rows[array], rtol=1e-6)
    files = (store / name / "side" / "events").glob("*.jsonl")
    lines = [json.loads(line) for path in files for line in path.read_text().splitlines()]
    for fields in lines:
        del fields["crc32"]
    by_id = {each["id"]: each for each in streams.events_of(store, name)}
    assert by_id == {each["id"]: each for each in lines} and not reader.damage


def test_the_lines_budget_snippets_and_baseline_open(store):
    reader = open_monitor(store, "z")
    assert main(["verify", str(store)]) == 0
    assert tone_of(reader).frequency == pytest.approx(made.TONE_HZ, abs=0.02)
    assert reader.baseline().gps_end == made.START + made.SEGMENT * made.ACCEPTED
    gain = np.abs(open_budget(store, "z").latest().transfer)
    assert np.median(gain) == pytest.approx(6, rel=0.1)
    side = store / "z" / "side"
    kept = [snippets.read_snippet(side, entry.gps) for entry in snippets.entries(side)]
    assert kept and all(np.isfinite(each.data.samples).any() for each in kept)


def test_the_summaries_stand_for_the_deleted_spectra(store):
    reader, glitch = open_monitor(store, "z"), made.START + made.SEGMENT * (made.GLITCHES[0] + 0.5)
    assert reader.why_no_spectrum(glitch) == "retention has deleted it"
    assert distribution(reader.rows_in(*EVERYTHING), 100).rows == made.KILLED
    picture = spectrogram(reader, glitch - 21, glitch + 19, columns=20)
    levels = picture.log10_psd.mean(axis=1)
    assert levels.argmax() == 10 and levels.max() > np.median(levels) + 0.5
    assert not reader.damage


def test_the_index_of_events_agrees_with_the_log(store):
    assert list((store / "z/side/event-index").glob("week-*"))
    reader = open_monitor(store, "z")
    events = list(reader.events())
    assert reader.event_span(*EVERYTHING).newest(999) == events
    assert reader.alarm_events() == [each for each in events if each.alarm or each.is_return]


@pytest.mark.slow
def test_analyze_goes_on_from_its_saved_state(store):
    before = streams.rows_of(store, "floor")
    made.analyze(store.parent, 1)
    after = streams.rows_of(store, "floor")
    xarray.testing.assert_equal(after.isel(time=slice(16)), before)
    assert after.pool_segments[-1] > 16 and not (after.flags[1:] & Flag.COLD.value).any()
    assert open_budget(store, "floor").table.rows == 4


@pytest.mark.slow
def test_a_daemon_resumes_with_its_alarms_lines_budget_and_undelivered_news(store, broker):
    (news,) = store.parent.glob("*.journal/daemons/*.news")
    pending = json.loads(news.read_text())["destinations"]["webhook:"]["pending"]
    before = {name: streams.events_of(store, name) for name in made.MONITORS}
    tone = tone_of(open_monitor(store, "z"))
    with WebhookServer() as hook:
        tables = made.TABLES | {"webhook": {"url": hook.url}}
        with Daemon(store.parent, broker.url, made.MONITORS, **tables) as daemon:

            def standing(monitor, *kinds):
                metric = "standing_alarms_by_kind"
                return [daemon.metric(metric, monitor=monitor, kind=kind) for kind in kinds]

            assert standing("z", "change", "limit", "coupling") == [1, 1, 1]
            daemon.wait_for(lambda: hook.messages, "the undelivered notification")
            made.send(daemon, broker, made.KILLED, made.END)
            # Only the detectors' saved states can tell that these alarms are over.
            daemon.wait_for(lambda: standing("z", "change", "limit", "coupling") == [0, 0, 0])
            assert standing("pump", "drift") == [1]
            assert daemon.stop() == 0
    assert hook.messages[0] == pending
    # The record of the session was read, and names the broker that the archive was made with.
    (warning,) = (entry for entry in daemon.log() if entry["level"] != "info")
    assert warning["message"].startswith("the feed has moved")
    for name, rows in (("z", made.END), ("pump", 2 * made.END)):
        reader, events = open_monitor(store, name), streams.events_of(store, name)
        assert reader.rows == rows and not (reader.values("flags")[64:] & Flag.COLD.value).any()
        assert all(each in events for each in before[name])
        assert not any(each["alarm"] for each in events if each not in before[name])
    now = tone_of(open_monitor(store, "z"))
    assert (now.id, now.first_gps) == (tone.id, tone.first_gps)
    assert open_budget(store, "z").table.rows == made.END // 8
    assert main(["verify", str(store)]) == 0
