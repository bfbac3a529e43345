import gc
import os

# BLAS threads only spin when tests run side by side. The processes that tests start inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from testbed import public_data
from testbed.broker import Mosquitto

threadpool_limits(1)  # for the libraries that pytest's plugins have loaded already
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    if not (public_data.DATA / "strain").is_dir():
        pytest.skip(
            f"no real data in {public_data.DATA}: run make data, or set STREAMPSD_TEST_DATA"
        )
    return public_data.DATA


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def pytest_xdist_auto_num_workers():
    """One more than there are cores, since many tests spend their time waiting for a server."""
    return (os.cpu_count() or 1) + 1


def pytest_collection_modifyitems(items):
    for item in items:
        if "broker" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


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
    return _fail_if_skipped_in_ci(_skip_if_data_file_is_missing((yield)))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))


def _skip_if_data_file_is_missing(report):
    """`make data` cannot fetch every file, and a test that fails for want of one is no fault."""
    if report.failed:
        for path in public_data.missing():
            if str(path) in report.longreprtext:
                report.outcome = "skipped"
                report.longrepr = (report.location[0], report.location[1], f"no {path}")
                break
    return report


def _fail_if_skipped_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skipped test: {report.longrepr}"
    return report
