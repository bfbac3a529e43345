import re
import signal
import subprocess
import sys
import urllib.request

import pytest

from streampsd import Monitor
from streampsd.cli import main
from streampsd.demo import precompile
from streampsd.demo.scenario import Scenario
from streampsd.demo.site import PUMP_RATE
from testbed import streams

DEMO = [sys.executable, "-m", "streampsd", "demo", "--listen", "127.0.0.1:0", "--out", "demo.zarr"]


@pytest.mark.slow
def test_both_engines_find_what_was_injected_and_a_second_run_follows(tmp_path):
    options = ["--duration", "48", "--speed", "0"]
    done = subprocess.run([*DEMO, *options], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    found = re.findall(r"(\w+) injected at \+([\d.]+) s, at \+([\d.]+) s", done.stdout)
    assert [kind for kind, _, _ in found] == ["transient", "change"] * 2
    assert all(abs(float(truth) - float(told)) < 1.5 for _, truth, told in found)
    assert "not injected" not in done.stdout
    (shares,) = re.findall(
        r"JITTER explains ([\d.]+)% \(true ([\d.]+)%\): significant", done.stdout
    )
    assert float(shares[0]) == pytest.approx(float(shares[1]), abs=3)
    assert done.stdout.count(": not significant") == 4

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*DEMO, "--speed", "4"], cwd=tmp_path, **pipes) as second:
        try:
            url = second.stdout.readline().split()[-1]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(url, timeout=60) as page:
                assert b"<html" in page.read()
            next(line for line in second.stdout if re.search("bspline +ASD", line))
        finally:
            second.send_signal(signal.SIGINT)
        rest, errors = second.communicate(timeout=120)
    assert (second.returncode, errors) == (0, "")
    assert "Found by bspline" in rest
    assert [path.name for path in tmp_path.iterdir()] == ["demo.zarr"]
    starts = streams.rows_of(tmp_path / "demo.zarr", "bspline").gps_start
    assert len(starts) > 12
    assert starts.diff("time").min() >= 4


@pytest.mark.slow
def test_the_pump_of_the_default_demo_drifts_and_makes_no_step():
    scenario = Scenario(gps_start=0, duration=120, speed=0)
    monitor = Monitor("pump", PUMP_RATE, segment=0.25)
    results = monitor.push(scenario.pump.read(120 * PUMP_RATE))
    alarms = [event for result in results for event in result.events if event.alarm]
    assert {event.kind for event in alarms} == {"drift"}
    assert scenario.wear.start < alarms[0].raised_gps < scenario.duration - 10


def test_what_is_compiled_ahead_is_a_row_like_that_of_the_demo():
    (result,) = precompile.first_rows()
    detector, _ = Scenario(gps_start=0, duration=4, speed=0).sensors
    assert result.sample_rate == detector.steady.sample_rate


@pytest.mark.parametrize(
    "option", ["--duration=1", "--duration=nan", "--speed=-1", "--listen=9714"]
)
def test_a_bad_option_is_named(option, capsys):
    assert main(["demo", option]) == 2
    assert option.split("=")[0] in capsys.readouterr().err
