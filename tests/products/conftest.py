import pytest

from streampsd.cli import main
from streampsd.core.rows import Flag
from testbed.results import START, change, gap, result, results, write


@pytest.fixture
def command(capsys):
    """Runs the command line, and gives its status, output and errors."""

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def store(tmp_path):
    """80 s with a transient at 8 s, a change at 22 s that is raised at 32 s, and a gap at 48 s."""
    rows = [*results(range(2)), result(2, flags=Flag.TRANSIENT), *results(range(3, 12))]
    rows += results(range(14, 20), level=-45.0)
    return write(tmp_path / "psd.zarr", rows, [gap(START + 48), change(START + 22)])
