from itertools import groupby

import numpy as np
import pytest

from streampsd.assembly.assembler import Assembler, Mode
from streampsd.settings.analysis import Analysis
from testbed.clocks import Sensor


def messages(seed, shift, stamping="true", rate=100.0):
    samples = np.random.default_rng(seed).standard_normal(4000)
    return Sensor(stamping=stamping, rate=rate).messages(samples, seed, shift)


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (messages(1, 100), "EXACT"),
        (messages(1, 0), "EXACT EXACT_HOLDING EXACT"),
        (messages(1, 40, "gaussian 5 ms") + messages(2, 80, rate=200.0), "EXACT FITTED EXACT"),
        (
            messages(1, 40, "gaussian 5 ms") + messages(2, 0, "gaussian 5 ms"),
            "EXACT FITTED FITTED_HOLDING FITTED",
        ),
    ],
    ids=["gap", "reboot", "jitter then a new rate", "jitter then a reboot"],
)
def test_the_modes_follow_the_stream_and_survive_a_restart(later, expected):
    assembler, modes = Assembler("m", Analysis()), []
    for chunk in messages(0, 0) + later:
        assembler.push(chunk)
        modes.append(assembler.mode)
        assert Assembler("m", Analysis(), assembler.state).mode is assembler.mode
    assert [mode for mode, _ in groupby(modes)] == [Mode[name] for name in expected.split()]
