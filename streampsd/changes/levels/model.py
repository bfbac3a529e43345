"""The parameters of the usual range, of drifts and of states. docs/detection.md has the equations.

Times are in segments, and levels are natural logs of power. Values marked *fitted* were chosen on
two days of ANMO, five bearings and simulated wander, with `benchmarks.alarms_drift`.
"""

import math

DECIBEL = math.log(10) / 10

LEAST_BINS = 4
"""Half octaves are joined until they hold this many bins, below which a level is mostly noise."""
LINE_CONTRAST, FLOOR_BINS = 10.0, 31
"""A bin this far above the running median of so many bins is a line, and not a part of the level.
Gaussian noise does that in about one bin of 300."""

SMOOTHING = 9
"""The level is a median over this long, which ignores a disturbance of up to 4 segments."""
RECENT = 48
"""The levels of this many segments are kept."""

SAMPLE_EVERY, MOST_SAMPLES = 8, 256
"""The usual range samples the level this often. When it has the most samples, it drops every other
one and samples half as often, so that they always cover the band's whole life evenly."""
LEAST_SAMPLES = 8
"""No drift is raised before a band has this many samples, and its range uses at least as many."""
QUANTILE = 0.05
"""The usual range runs from this quantile to 1 less this."""
LEAST_DRIFT = 1.25
"""The default of `least_drift`, 1 dB. Healthy bearings and steady strain stay well within it."""
MOST_MARGIN = 3 * DECIBEL
"""A drift lies beyond the range by the range's own width, up to this much. Fitted."""
YOUNG_SEGMENTS = 256.0
"""A short history underestimates wander. So the margin grows by the wander's part of the width,
times this over the number of segments that the range rests on. Fitted."""
LEAST_HOLD, MOST_HOLD = 9, 64
"""A drift must last for a time that is proportional to the margin, between these. Fitted."""
ESCALATION_WEIGHT = 3.0
"""A drift that stands needs this many times less of a hold to be raised again. Fitted."""
GROWING_HOLDS = 2
"""For this many holds after a step, whatever it grows or spreads to is the same fault. Fitted."""
SAME_SIZE = 3 * DECIBEL
"""A smaller move leaves a fault as it was. So a smaller step on top of a drift is no new alarm, and
a step that has moved further since its alarm is not steady."""

LEAST_AFTER_JUMP = 3
"""A level is judged only from this many segments after a sudden change."""
SWITCH_SEGMENTS, SETTLING = 4, 8
"""A switch of state shows in this many segments, and gets this long to show before a step that
might be one is raised."""
SWITCH_WITHIN = 16
"""A move to another state is a switch only if most of it took no longer than this."""
ACCEPTED_SEGMENTS = 24
"""An accepted level is measured over this many segments."""
LEAST_VISIT, VISITS = 16, 2
"""A level becomes a state after so many visits, each of them steady for at least this long."""
MOST_STATES = 8
"""This bounds the states and the levels that may become one."""
DEVIATIONS = 3.0
"""A difference of levels counts if it exceeds this many of its standard errors."""
