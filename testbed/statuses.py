"""A daemon's state made by hand, and the HTTP server over it."""

import asyncio
import threading
import time
import urllib.error
import urllib.request
from contextlib import AsyncExitStack, contextmanager

import numpy as np

from streampsd.conditioning.plan import plan_for
from streampsd.core.rows import Flag, Result, Row
from streampsd.settings.analysis import Analysis
from streampsd.web.server import serve
from streampsd.web.status import MonitorStatus, Status

GPS = 1_400_000_000.0
SPREAD = np.array([-0.02, 0.0, 0.02])


def flat_result(plan, gps_start=GPS, log10_psd=-46.0, *, strain=True, events=(), pool_segments=9):
    """`log10_psd` is one level, or one for each frequency."""
    level = np.broadcast_to(log10_psd, plan.frequencies.shape)
    row = Row(
        gps_start=gps_start,
        log10_psd=level + 2 * SPREAD[:, None],
        log10_rolling_psd=level + SPREAD[:, None],
        ess=250.0,
        rhat=1.01,
        swap_rate=0.3 if strain else np.nan,
        pool_segments=pool_segments,
        flags=Flag(0),
        change_probability=0.125,
        band_rms=np.outer([0.9, 1.0, 1.1], np.full(len(plan.rms_bands), 10 ** (level.mean() / 2))),
        bns_range_mpc=np.array([138.0, 140.0, 142.0]) if strain else np.full(3, np.nan),
    )
    return Result(row, tuple(events), plan.sample_rate, plan.frequencies, level.copy())


def live_monitor(name="h1", sample_rate=4096, age_seconds=0.0, **settings):
    analysis = Analysis(**settings)
    plan = plan_for(analysis, sample_rate)
    then = time.time() - age_seconds
    return MonitorStatus(
        name,
        f"X1:{name.upper()}",
        analysis,
        plan=plan,
        latest=flat_result(plan, strain=sample_rate >= 1024),
        segments=1,
        received_unix=then,
        finished_unix=then,
    )


def status_of(store, *monitors):
    return Status(store, time.time(), {each.name: each for each in monitors}, {"site": True})


@contextmanager
def serving(status, port=0):
    """Yields the URL of a server that runs in a thread."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        entering = stack.enter_async_context(serve(status, "127.0.0.1", port))
        yield asyncio.run_coroutine_threadsafe(entering, loop).result(60).url
    finally:
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result(60)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def get(url):
    """The status code and the body."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
