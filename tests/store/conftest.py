import pytest

from testbed.results import skip_syncs


@pytest.fixture
def no_syncs(monkeypatch):
    skip_syncs(monkeypatch)
