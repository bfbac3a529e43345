import os
import signal
import subprocess
import sys
import time
from operator import itemgetter, methodcaller

import psutil
import pytest

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.workers.executors import open_executor
from streampsd.workers.pool import TimeLimit, WorkerLost
from testbed.calls import blas_threads, compute, die_once, hang_once, nap

pytestmark = pytest.mark.slow


@pytest.fixture
def pool():
    with open_executor(2) as pool:
        yield pool


def test_calls_in_turn_share_one_worker_with_one_blas_thread(pool, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    pids = {pool.submit(os.getpid).result() for _ in range(20)}
    assert len(pids) == 1
    assert os.getpid() not in pids
    assert pool.submit(blas_threads).result() == {1}


def test_large_values_cross_both_ways(pool):
    assert pool.submit(bytes.upper, b"a" * 20_000_000).result() == b"A" * 20_000_000


def test_an_error_comes_back_as_it_is(pool):
    with pytest.raises(InputError, match="neither GPS"):
        pool.submit(parse_time, "noon").result()
    assert pool.restarts == 0


def test_a_call_whose_worker_dies_runs_again(pool, tmp_path):
    assert pool.submit(die_once, tmp_path / "died").result() == "survived"
    assert pool.restarts == 1


def test_tasks_in_one_call_share_a_memory_that_lasts_and_fail_alone(pool):
    worker, tasks = pool.worker(0), [methodcaller("setdefault", 1, "kept"), itemgetter(2)]
    (kept, _), (_, error) = worker.run(tasks, None)
    assert (kept, type(error)) == ("kept", KeyError)
    assert worker.run([dict], None) == [({1: "kept"}, None)]
    assert pool.worker(1).run([dict], None) == [({}, None)]


def test_a_call_that_kills_every_worker_fails_alone(pool):
    innocent = pool.submit(nap, 1.0)
    with pytest.raises(WorkerLost, match="exit status 7"):
        pool.submit(os._exit, 7).result()
    assert innocent.result() == pool.submit(nap, 0).result()
    assert pool.restarts == 3


@pytest.mark.parametrize("spinning", [False, True])
def test_a_hung_worker_is_named_and_replaced(pool, tmp_path, caplog, spinning):
    first = pool.submit(nap, 0).result()
    call = pool.submit_within(TimeLimit(0.15, "a"), hang_once, tmp_path / "hung", spinning)
    assert call.result(timeout=120) != first
    assert not psutil.pid_exists(first)
    assert (caplog.records[0].pid, caplog.records[0].monitor) == (first, "a")
    assert (caplog.records[0].seconds >= 1.5) or not spinning


def test_a_worker_that_computes_outlasts_the_limit_and_a_stopped_one_does_not(pool):
    first = pool.submit(nap, 0).result()
    assert pool.submit_within(TimeLimit(0.5, "a"), compute, 1.0).result() == first
    os.kill(first, signal.SIGSTOP)
    # The request is too large for the socket, so even sending it hangs.
    assert pool.submit_within(TimeLimit(0.5, "a"), len, bytes(20 << 20)).result() == 20 << 20
    assert pool.restarts == 1


def test_a_call_that_always_hangs_fails(pool):
    with pytest.raises(WorkerLost, match="hung 3 workers"):
        pool.submit_within(TimeLimit(0.05, "a"), time.sleep, 600).result()


def test_shutdown_ends_a_busy_worker():
    with open_executor(1) as pool:
        pid = pool.submit(os.getpid).result()
        pool.submit(time.sleep, 600)
    assert not psutil.pid_exists(pid)


def test_a_busy_worker_dies_with_its_killed_parent():
    script = (
        "import os, time; from streampsd.workers.executors import open_executor;"
        "pool = open_executor(1); pid = pool.submit(os.getpid).result();"
        "busy = pool.submit(time.sleep, 600); time.sleep(0.3); print(pid, flush=True);"
        "busy.result()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        parent.send_signal(signal.SIGKILL)
        # The worker holds the pipe open for as long as it lives.
        assert parent.communicate(timeout=60)[0] == b""
