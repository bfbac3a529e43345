import gc
import os
from pathlib import Path

# BLAS threads only spin when tests run side by side. The processes that tests start inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from testbed.broker import Mosquitto

threadpool_limits(1)  # for the libraries that pytest's plugins have loaded already
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("STREAMPSD_TEST_DATA", default))
    if not (folder / "strain").is_dir():
        pytest.skip(f"no real data in {folder}: set STREAMPSD_TEST_DATA")
    return folder


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item, nextitem):
    """A test that takes warnings for errors must not meet the garbage of another file."""
    result = yield
    strict = nextitem and nextitem.get_closest_marker("filterwarnings")
    if strict and not (item.path == nextitem.path and item.get_closest_marker("filterwarnings")):
        gc.collect()
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))


def _fail_if_skipped_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skipped test: {report.longrepr}"
    return report
