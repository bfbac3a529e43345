import pytest

from streampsd.cli import main


@pytest.fixture
def analyze(capsys, tmp_path):
    def run(*words, out="psd.zarr"):
        status = main(["analyze", *map(str, words), "--out", str(tmp_path / out)])
        return status, *capsys.readouterr()

    return run
