import pytest

from streampsd.cli import main


@pytest.fixture
def printed(capsys):
    """Runs a command that must succeed, and gives the lines of its output."""

    def run(*words):
        assert main([str(word) for word in words]) == 0
        return capsys.readouterr().out.splitlines()

    return run
