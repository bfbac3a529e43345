import numpy as np
import pytest

from streampsd.cli import main
from streampsd.mqtt import message
from testbed.subscriber import subscribed


def replay(broker, *words):
    return main(["replay", *map(str, words), "--broker", broker.url, "--speed", "0"])


def gathered(receive, count):
    chunks = []
    while sum(len(chunk.samples) for chunk in chunks) < count:
        arrived = receive()
        chunks.append(message.decode(message.channel_of(arrived.topic), arrived.payload))
    return chunks


def test_a_file_that_says_nothing_is_described_by_flags(broker, tmp_path):
    samples = np.arange(100_000, dtype=">i4")
    np.save(tmp_path / "counts.npy", samples)
    flags = ["--rate", 200, "--start", "2015-09-14T09:50:45", "--channel", "vault/z"]
    with subscribed(broker, "streampsd/data/vault/z") as receive:
        assert replay(broker, tmp_path / "counts.npy", *flags) == 0
        chunks = gathered(receive, len(samples))
    np.testing.assert_array_equal(np.concatenate([chunk.samples for chunk in chunks]), samples)
    for chunk in chunks:
        assert chunk.gps_start == pytest.approx(1126259462 + chunk.samples[0] / 200, abs=1e-6)


def test_a_pattern_sends_several_channels_side_by_side(broker, tmp_path):
    table = np.column_stack([np.arange(30) / 10, np.arange(30), -np.arange(30)])
    np.savetxt(tmp_path / "two.csv", table, delimiter=",", header="time,ax,ay", comments="")
    with subscribed(broker, "streampsd/data/#") as receive:
        words = ["--channel", "a?", "--speed", "10", "--broker", broker.url]
        assert main(["replay", str(tmp_path / "two.csv"), *words]) == 0
        order = [(chunk.gps_start, chunk.channel) for chunk in gathered(receive, 60)]
    assert order == [(second, name) for second in range(3) for name in ("ax", "ay")]


def test_real_strain_goes_under_the_name_that_the_daemon_follows(broker, real_data):
    h5py = pytest.importorskip("h5py")
    path = real_data / "strain" / "H-H1_LOSC_4_V2-1126259446-32.hdf5"
    with subscribed(broker, "streampsd/data/H1:GDS-CALIB_STRAIN") as receive:
        assert replay(broker, path, "--channel", "H1:GDS-CALIB_STRAIN") == 0
        chunks = gathered(receive, 32 * 4096)
    assert (chunks[0].gps_start, chunks[0].sample_rate) == (1126259446, 4096)
    with h5py.File(path) as file:
        strain = file["strain/Strain"][:]
    np.testing.assert_array_equal(np.concatenate([chunk.samples for chunk in chunks]), strain)


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--rate", "1"], 1, "cannot connect to the broker at mqtt://127.0.0.1:"),
        ([], 2, "--rate"),
        (["--rate", "1", "--speed", "-1"], 2, "--speed"),
        (["--rate", "1", "--broker", "localhost"], 2, "--broker: must look like"),
    ],
)
def test_errors_are_one_line(broker, tmp_path, capsys, flags, status, words):
    broker.stop()
    np.save(tmp_path / "x.npy", np.ones(9))
    assert main(["replay", str(tmp_path / "x.npy"), "--broker", broker.url, *flags]) == status
    [line] = capsys.readouterr().err.splitlines()
    assert words in line
