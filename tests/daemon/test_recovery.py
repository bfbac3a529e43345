"""Saved state, and the cursor that resumes from it."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampsd.assembly.assembler import Assembler
from streampsd.config import Config
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.samples import Segment
from streampsd.daemon.monitors import recovery
from streampsd.daemon.monitors.journal_cursor import JournalCursor
from streampsd.settings.analysis import Analysis
from streampsd.store.state import checkpoint
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.store.state.codec import encode
from streampsd.store.state.journal import Journal
from streampsd.workers.stepper import run_and_save
from streampsd.workers.steps import MonitorStepper
from testbed import results, streams

SAMPLES = np.random.default_rng(0).standard_normal(40 * streams.RATE)


def append(journal, chunks):
    while chunks:
        chunks = chunks[journal.append(chunks) :]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.data())
def test_resuming_anywhere_gives_the_segments_and_gaps_of_an_unbroken_run(data):
    chunks = streams.cut(SAMPLES, sizes=data.draw(st.lists(st.integers(200, 3000), min_size=1)))
    moves = st.lists(
        st.sampled_from([0, 0, 0, 0, 1, -1]), min_size=len(chunks), max_size=len(chunks)
    )
    # A move loses one chunk and repeats its neighbour, early or late.
    chunks = [chunks[(at + move) % len(chunks)] for at, move in enumerate(data.draw(moves))]
    assembler = Assembler("a", Analysis())
    wanted = [item for chunk in chunks for item in assembler.push(chunk)]
    segments, gaps = [], []
    with tempfile.TemporaryDirectory() as name:
        journal, path = Journal(Path(name), "X:A"), Path(name, "state")
        append(journal, chunks)
        cursor = JournalCursor("a", Analysis(), journal, Checkpoint(), None)
        while cursor.behind:
            taken = cursor.take(data.draw(st.integers(1, 4)))[: data.draw(st.integers(1, 4))]
            segments += taken
            gaps += cursor.done([None] * len(taken))[1]
            if not cursor.holding:
                checkpoint.save(path, cursor.checkpoint(None))
                cursor = JournalCursor("a", Analysis(), journal, checkpoint.load(path), None)
    assert cursor.backlog_seconds == 0
    np.testing.assert_equal(
        list(map(vars, segments)), [vars(each) for each in wanted if isinstance(each, Segment)]
    )
    assert gaps == [item for item in wanted if not isinstance(item, Segment)]


@pytest.mark.parametrize("damaged", [9, 39])
def test_damage_in_the_journal_is_counted_and_passed(tmp_path, damaged):
    journal = Journal(tmp_path, "X:A")
    append(journal, streams.cut(SAMPLES))
    with open(next(tmp_path.glob("*.log")), "r+b") as file:
        file.seek(journal.end * damaged // 40 + 100)
        file.write(b"rot")
    cursor = JournalCursor("a", Analysis(), journal, Checkpoint(), None)
    segments = cursor.take(100)
    cursor.done([None] * len(segments))
    assert (len(segments), cursor.behind) == (9, False)
    assert [reason for reason, _, _ in cursor.skipped] == ["damaged"]


def opened(config, channel="X:A", **changes):
    settings = recovery.channel_settings(config, "a", channel, Analysis(**changes))
    writer = recovery.open_writer(config, "a", channel, settings)
    try:
        journal = recovery.open_journal(config, "a", channel)
        return recovery.recover(config, "a", settings, writer, journal)
    except BaseException:
        writer.close()
        raise


@pytest.fixture
def config(tmp_path):
    return Config(store={"path": tmp_path / "psd.zarr"}, feeds={}, monitors={})


@pytest.fixture
def reopen(config):
    """Opens a monitor after a run that saved its state with half a segment waiting."""
    files, saved = opened(config)
    with files.writer:
        append(files.journal, streams.cut(SAMPLES)[:2])
        cursor = JournalCursor("a", Analysis(), files.journal, saved, None)
        assert cursor.take(1) == []
        files.save(cursor.checkpoint(b"posteriors"))

    def reopen(channel="X:A", **changes):
        files, saved = opened(config, channel, **changes)
        files.writer.close()
        return saved

    reopen.state = files.journal.folder / "state"
    return reopen


@pytest.mark.parametrize(
    "edit",
    [{"false_alarms_per_day": 5}, {"least_change": 2}, {"engine": "bspline"}, {"segment": 8}],
)
def test_what_was_learned_outlasts_an_edit(reopen, caplog, edit):
    saved = reopen(**edit)
    assert (saved.monitor, encode(saved.assembler)) == (b"posteriors", encode(reopen().assembler))
    assert not [record for record in caplog.records if record.levelname != "INFO"]


@pytest.mark.parametrize("edit", [{"unit": "m"}, {"gain": 3.0}])
def test_another_scale_drops_the_posteriors_and_keeps_the_samples(reopen, caplog, edit):
    saved = reopen(**edit)
    assert (saved.monitor, encode(saved.assembler)) == (None, encode(reopen().assembler))
    assert caplog.records[0].cause.startswith(f"settings changed: {next(iter(edit))}")


def test_another_channel_drops_both(reopen):
    assert (reopen("X:B").monitor, reopen("X:B").assembler) == (None, None)


def test_posteriors_that_cannot_be_decoded_give_the_rows_of_a_cold_start():
    segments = Assembler("a", Analysis()).push(streams.cut(SAMPLES, sizes=[2048])[0])[:1]

    def advance(saved):
        return run_and_save(MonitorStepper("a", Analysis()).starting_from(saved), segments)

    cold, state = advance(None)
    assert cold.cold_cause is None
    for saved in (b"", b"posteriors", state[:-100], state.replace(b'"plan"', b'"plam"')):
        stepped, after = advance(saved)
        assert (after, "cannot be decoded" in stepped.cold_cause) == (state, True)


def test_the_machine_state_outlasts_a_restart_with_no_search_of_older_events(config):
    def switch(at, state):
        gps = results.START + at
        return Event("a", "state", gps, gps + 4, {"state": state, "previous": 0})

    def reopened(rows=(), events=(), save=False):
        with recovery.open_writer(config, "a", "X:A", results.SETTINGS) as writer:
            journal = recovery.open_journal(config, "a", "X:A")
            files, saved = recovery.recover(config, "a", results.SETTINGS, writer, journal)
            found = files.machine_state
            files.append(results.results(rows), events)
            if save:
                files.save(saved)
        return found

    assert reopened(range(2), [switch(1, 1)]) is None
    assert reopened(save=True) == 1
    for log in config.store.path.glob("a/side/events/*"):
        log.write_bytes(log.read_bytes().replace(b'"state"', b'"other"'))
    assert reopened(range(2, 4), [switch(9, 2)]) == 1
    assert reopened() == 2


def test_alarms_stand_after_a_restart_until_they_are_reverted(config):
    first, second = (results.change(results.START + at, "a", reverts=None) for at in (5, 9))
    back = results.change(results.START + 13, "a", reverts=first.id)
    results.write(config.store.path, results.results(range(5)), [first, second, back], "a")
    files, _ = opened(config, segment=4)
    files.writer.close()
    assert files.alarms == (second,)


def gaps_after(files, saved, chunks):
    """Gives the start, length and cause of each gap that the monitor tells when it goes on."""
    with files.writer:
        cursor = JournalCursor("a", Analysis(), files.journal, saved, None, files.held.end_gps)
        append(files.journal, chunks)
        gaps = []
        while cursor.behind:
            gaps += cursor.done([None] * len(cursor.take(4)))[1]
    return [(e.gps - streams.START, e.details["duration"], e.details["cause"]) for e in gaps]


@pytest.mark.parametrize(
    ("lost", "next_second", "gaps"),
    [
        ("journal", 24, [(16, 8, "lost")]),
        ("journal", 16, []),
        ("store", 16, [(0, 16, "lost")]),
        ("rolled-back store", 16, [(8, 8, "lost")]),
        ("rolled-back store", 8, []),
        ("rolled-back journal", 24, [(16, 8, "missing")]),
        ("rolled-back journal", 16, []),
    ],
)
def test_time_lost_while_the_daemon_was_down_is_one_gap(config, tmp_path, lost, next_second, gaps):
    chunks, rows = streams.cut(SAMPLES), results.results(range(4), rate=256.0, settings=Analysis())
    folder = recovery.journal_folder(config) if "journal" in lost else config.store.path
    for half in (0, 1):
        files, saved = opened(config)
        with files.writer:
            cursor = JournalCursor("a", Analysis(), files.journal, saved, None)
            append(files.journal, chunks[8 * half : 8 * half + 8])
            files.append(cursor.done(rows[2 * half :][: len(cursor.take(9))])[0], [])
            files.save(cursor.checkpoint(None))
        shutil.copytree(folder, tmp_path / f"copy{half}")
    shutil.rmtree(folder)
    if "rolled-back" in lost:
        shutil.copytree(tmp_path / "copy0", folder)
    assert gaps_after(*opened(config), chunks[next_second:]) == gaps


def test_no_row_is_made_of_a_journal_that_is_anothers(tmp_path):
    ours = Journal(tmp_path / "ours", "X:A")
    append(ours, streams.cut(SAMPLES)[:3])
    append(Journal(tmp_path / "theirs", "X:B"), streams.cut(-SAMPLES))
    shutil.rmtree(ours.folder)
    (tmp_path / "theirs").rename(ours.folder)
    journal = recovery.renewed(ours)
    assert (journal.end, list(journal.read(0))) == (ours.end, [])
    assert list(ours.folder.glob("*.foreign"))


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-1] + b"?"])
def test_damaged_state_means_a_cold_start_from_the_journal(reopen, caplog, damage):
    reopen.state.write_bytes(damage(reopen.state.read_bytes()))
    assert (reopen().position, reopen().monitor) == (0, None)
    assert "is damaged" in caplog.records[0].cause


def test_newer_state_is_refused(reopen):
    reopen.state.write_bytes(b"SPSTATE\x02" + reopen.state.read_bytes()[8:])
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        reopen()
