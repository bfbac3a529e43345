"""Saved state, and the cursor that resumes from it."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampsd.assembly.assembler import Assembler
from streampsd.config import Config
from streampsd.core.errors import InputError
from streampsd.core.samples import Segment
from streampsd.daemon.journal_cursor import JournalCursor
from streampsd.daemon.recovery import recover
from streampsd.settings.analysis import Analysis
from streampsd.store import checkpoint
from streampsd.store.checkpoint import Checkpoint
from streampsd.store.codec import encode
from streampsd.store.journal import Journal
from testbed import streams

SAMPLES = np.random.default_rng(0).standard_normal(40 * streams.RATE)


def append(journal, chunks):
    while chunks:
        chunks = chunks[journal.append(chunks) :]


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
    assert list(map(encode, segments)) == [encode(x) for x in wanted if isinstance(x, Segment)]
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


@pytest.fixture
def reopen(tmp_path):
    """After a run that saved its state with half a segment waiting."""
    config = Config(store={"path": tmp_path / "psd.zarr"}, feeds={}, monitors={})
    files, saved = recover(config, "a", "X:A", Analysis())
    with files.writer:
        append(files.journal, streams.cut(SAMPLES)[:2])
        cursor = JournalCursor("a", Analysis(), files.journal, saved, None)
        assert cursor.take(1) == []
        files.save(cursor.checkpoint(b"posteriors"))

    def reopen(channel="X:A", **changes):
        files, saved = recover(config, "a", channel, Analysis(**changes))
        files.writer.close()
        return saved

    reopen.state = files.journal.folder / "state"
    return reopen


def test_other_settings_drop_the_posteriors_and_keep_the_samples(reopen, caplog):
    assert reopen(engine="logspline").monitor == b"posteriors"
    assert not caplog.records
    saved = reopen(memory_segments=8)
    assert (saved.monitor, encode(saved.assembler)) == (None, encode(reopen().assembler))
    assert caplog.records[0].cause == "settings changed: memory_segments"
    assert reopen(channel="X:B").assembler is None


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-1] + b"?"])
def test_damaged_state_means_a_cold_start_from_the_journal(reopen, caplog, damage):
    reopen.state.write_bytes(damage(reopen.state.read_bytes()))
    assert (reopen().position, reopen().monitor) == (0, None)
    assert "is damaged" in caplog.records[0].cause


def test_newer_state_is_refused(reopen):
    reopen.state.write_bytes(b"SPSTATE\x02" + reopen.state.read_bytes()[8:])
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        reopen()
