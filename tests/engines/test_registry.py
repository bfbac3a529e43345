import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from streampsd import engines
from streampsd.core.errors import InputError
from testbed import calibration


def test_options_override_the_streams_defaults():
    assert engines.create("bspline").temperatures == 1
    assert engines.create("bspline", stream=True).temperatures >= 4
    assert engines.create("bspline", stream=True, temperatures=2).temperatures == 2


@pytest.mark.parametrize("name", engines.NAMES)
def test_the_streams_defaults_are_valid_options(name):
    engine = engines.create(name, stream=True)
    assert engines.create(name, **engine.STREAM) == engine


def test_equal_numbers_give_the_same_engine():
    given = engines.create("pspline", size=np.int64(12), ess=100, ridge=np.float32(0.5))
    assert repr(given) == repr(engines.create("pspline", size=12, ess=100.0, ridge=0.5))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("bsplin", {}, "unknown engine 'bsplin'; did you mean 'bspline'"),
        ("welch", {}, "choose from bernstein, bspline, gp"),
        (None, {}, "unknown engine None"),
        ("pspline", {"ordr": 2}, "no option 'ordr'; did you mean 'order'"),
        ("pspline", {"name": 2}, "no option 'name'"),
        ("pspline", {"order": 4}, "'order' of engine 'pspline' must be .* equal to 3, not 4"),
        ("pspline", {"order": 1.5}, "must be a valid integer, not 1.5"),
        ("pspline", {"order": True}, "must be a valid integer, not True"),
        ("pspline", {"knots": "even"}, "must be 'equal' or 'periodogram', not 'even'"),
        ("bspline", {"ess": "many"}, "must be a valid number, not 'many'"),
        ("bspline", {"ess": float("nan")}, "must be a finite number"),
        ("bspline", {"temperatures": 0}, "greater than or equal to 1, not 0"),
        ("bspline", {"least_size": 30, "most_size": 20}, "must not exceed most_size"),
    ],
)
def test_a_bad_choice_is_named(name, options, message):
    with pytest.raises(InputError, match=message):
        engines.create(name, **options)


@pytest.mark.slow
def test_the_names_load_no_compiler():
    code = "import sys, streampsd.engines; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_example_in_the_docs_is_a_calibrated_engine():
    page = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
    scope = {"__name__": __name__}
    exec(page.split("### An engine")[1].split("```python")[1].split("```")[0], scope)
    found = calibration.ranks(scope["Flat"](ess=20.0), 200, np.random.default_rng(0))
    assert np.abs(calibration.rank_scores(found)).max() < 4.5
