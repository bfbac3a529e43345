import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampsd.conditioning.plan import keeping_grid, plan_for, unreached_fmin, unused_band
from streampsd.settings.analysis import Analysis

SHORT = {"settings": {"segment": None, "fmin": 0.005}, "sample_rate": 40.0, "segment_seconds": 25.6}


def test_the_default_segment_grows_to_reach_fmin():
    asked = Analysis(fmin=0.005)
    plan = plan_for(asked, 40)
    assert (plan.duration, plan.frequencies[0], plan.frequencies[-1]) == (1000, 0.005, 16)
    assert unreached_fmin(asked, plan) == ""


@settings(derandomize=True, deadline=None)
@given(st.floats(0.01, 1e5), st.floats(1e-6, 1.9), st.none() | st.floats(1.1, 50))
def test_a_chosen_segment_starts_the_band_at_fmin_or_just_below(rate, cycles, ratio):
    fmin = max(cycles / plan_for(Analysis(), rate).duration, rate * 2e-5)
    if fmin * plan_for(Analysis(), rate).duration < 1.99:
        plan = plan_for(Analysis(fmin=fmin, fmax=ratio and ratio * fmin), rate)
        assert plan.first_bin >= 5
        assert 0.85 * fmin < plan.first_bin / plan.duration <= fmin * (1 + 1e-6)


def test_the_band_never_starts_far_above_fmin():
    for fmin in np.geomspace(0.03, 0.5, 200):
        assert 0.85 * fmin < plan_for(Analysis(fmin=fmin), 40).frequencies[0] <= 1.2 * fmin


def test_a_segment_that_was_set_is_kept_with_a_warning():
    asked = Analysis(fmin=0.005, segment=25.6)
    plan = plan_for(asked, 40)
    assert plan.duration == 25.6
    assert "only to 0.07812 Hz: set segment (--segment) to 1000 s" in unreached_fmin(asked, plan)


def test_an_fmin_that_no_segment_reaches_is_a_warning():
    asked = Analysis(fmin=1e-7, fmax=0.01)
    assert "decimate" in unreached_fmin(asked, plan_for(asked, 40))


def test_a_monitor_with_rows_keeps_its_grid_until_it_is_edited():
    kept = keeping_grid(Analysis(fmin=0.005), SHORT)
    assert plan_for(kept, 40) == plan_for(Analysis(fmin=0.005, segment=25.6), 40)
    assert "keeps the grid" in unreached_fmin(kept, plan_for(kept, 40))
    assert kept.model_dump() == Analysis(fmin=0.005).model_dump()
    assert plan_for(keeping_grid(Analysis(fmin=0.01), SHORT), 40).duration == 500
    long = SHORT | {"segment_seconds": 1000.0}
    assert plan_for(keeping_grid(Analysis(fmin=0.005), long), 40).duration == 1000


@pytest.mark.parametrize(("rate", "named"), [(100, False), (4096, False), (48000, True)])
def test_a_default_band_that_leaves_out_most_names_the_flag(rate, named):
    assert ("--fmax 19200" in unused_band(Analysis(), plan_for(Analysis(), rate))) == named
    assert unused_band(Analysis(fmax=30), plan_for(Analysis(fmax=30), rate)) == ""


@pytest.mark.parametrize(
    ("rate", "asked", "band"),
    [
        (25e6, {"segment": 2e-4}, (25e3, 1e7)),
        (25e6, {"segment": 2e-4, "fmax": 1e5}, (25e3, 1e5)),
        (25e6, {}, (5 * 25e6 / 1024, 409 * 25e6 / 1024)),
        (48000, {"fmin": 5000}, (5000, 19200)),
        (16384, {}, (20, 1600)),
    ],
)
def test_a_detectors_band_is_the_default_only_where_it_fits(rate, asked, band):
    np.testing.assert_allclose(plan_for(Analysis(**asked), rate).frequencies[[0, -1]], band)
