"""The parameters of the step model. docs/detection.md gives the equations in which they stand.

Times are in half segments unless a name says otherwise, and levels are natural logs of power.
Values marked *fitted* were chosen on ANMO's vertical, KW1, STS2, the mains and sixteen stretches
of strain, with `benchmarks.alarms_real`. Those marked *calibrated* were set with
`benchmarks.alarms_rate`, so that `false_alarms_per_day` comes true on simulated wander.
"""

import math

import numpy as np

# The search bands and their levels (bands.py). All are fitted.

BAND_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33)
"""In subbands."""
WHOLE_BAND_PRIOR = 0.975
"""A change of gain moves the whole band, and is far likelier than a step in any one part."""
SCATTER_HALVES = 44
"""A subband's recent scatter is measured over this long."""
SCATTER_PENALTY, WANDER_PENALTY = 12.0, 0.1
"""How much a subband's weight falls with its recent excess scatter, and with its learned wander.
The first is large because such scatter is correlated in time and does not average down."""
SCATTER_ALLOWANCE = 0.2
"""Gaussian noise alone often leaves the measured scatter this share over its mean."""
FAINT_SPIKE = 0.5, 4.0
"""A single half segment that exceeds both neighbours by the first of these, in standard
deviations, is lowered by up to the second. A louder one is left for `excursions` to find."""

# The Bayes factor (evidence.py). All are fitted.

LONGEST = 26
"""The longest stretch that is averaged on either side of a change point."""
STEP_SCALE = 4.0
"""The scale `a` of a step's density, in standard deviations of wander."""
CALM_SCATTER, MOST_INFLATION = 1.3, 50.0
"""Scatter beyond the first multiple of the usual inflates the variance, up to the second."""
TEMPERING, TEMPERING_HALVES = 6.0, 9
"""The normal density that tempers wander's tails has a variance of 1 plus `TEMPERING` times the
shift's own. It fades over shorter spans than the second, since a burst can be of any size."""
LARGEST_GAIN_WANDER = 1.5
"""For the whole band the tempering is steeper, and sets in at this shift."""
GAP_FACTOR = 2.0
"""Across a long gap, a shift has this many times the variance of the longest learned span."""
LONG_GAP = 16

# The background statistics (background.py).

SPANS = np.array([1, 2, 3, 4, 6, 9, 13, 18, LONGEST])
"""The spans for which statistics are kept. Those between are interpolated."""
MEMORY_SEGMENTS = 1024.0
LEARNING_DELAY = 6
"""Data are learned only at this age, so that a step is raised before it can be learned."""
VARIANCE_CLIP, TAIL_CLIP, SCATTER_CLIP = 2.6, 5.0, 1.65
"""Samples are clipped at so many standard deviations, so that steps do not inflate the
statistics (Huber 1964). Fitted."""
PRIOR_SHIFTS, PRIOR_GROWTH = 4.0, 1.2
"""The prior of a span's variance weighs as much as so many independent shifts. Its mean starts
from this multiple of the next shorter span's variance. Calibrated."""
TAIL_SEGMENTS, MOST_FREEDOM = 32.0, 200.0
"""Learned tails have half their weight after so many segments. Student's t has at most this many
degrees of freedom. Fitted."""
LEAST_FREEDOM = 1.5 + np.array([0.6 * SPANS, 0.1 * SPANS**2])
"""The fewest degrees of freedom for each span, in a part of the band and in all of it. Heavier
tails would explain away a step however long it lasts. Fitted."""
FIRST_FREEDOM, FREEDOM_A_SHIFT = 4.0, 1.5
"""An estimated variance has the first at the start, and gains the second with each independent
shift that is learned. Calibrated."""
RISE_FREEDOM = 0.5 + (SPANS / 5.2) ** 4
"""A channel that wanders is assumed to have bursts too, so short rises get heavy tails. Fitted."""
BURST_HALVES = 20
"""A step that is undone within this time is learned as such a burst. Fitted."""

# The prior (prior.py). All are calibrated.

STEPS_A_FALSE_ALARM = 600.0
"""The prior expects this many steps for each false alarm that the setting allows."""
MOST_WHOLE_ODDS, MOST_PART_ODDS, PART_TAKEOVER = 0.35, 1.0, 0.12
"""The prior odds at one time are bounded. As those of the whole band near their bound, those of
its parts grow faster, so that the rate of alarms still follows the setting."""
NEEDED_ODDS, HIGH_PRIOR_ODDS, LEAST_NEEDED_ODDS = 9.0, 0.6, 1.6
"""A step needs the first as posterior odds. Prior odds beyond the second mean that very many
alarms were asked for, and the needed odds then fall to the third."""

# The decision (decision.py) and the end of a step (open_steps.py). All are fitted.

LASTING, LASTING_NARROW = 3, 6
"""How long a step must hold. A narrow one may be a line, which takes three segments to find."""
NARROW_SHARE, NARROW_BINS = 0.05, 24
"""A step is narrow if it has under this share of a block's bins, or under this many."""
BEST_POINT_SHARE = 0.1
"""A step's odds are spread over times and bands. Its best change point must hold this share."""
AWAY_SHARE = 0.4
"""A step leads away from an earlier level if this share of it lies beyond that level."""
PLATEAU_HALVES, PLATEAU_VARIANCE = 12, 1.6
"""A plateau lasts this long, with at most this many times the variance of Gaussian noise."""
LOUD = math.log(1.5)
"""The least shift that is worth removing as a transient."""
UNDONE_WITHIN, UNDONE_DEVIATIONS = math.log(2), 2.0
"""A large step is undone within the first of the old level, or within so many standard deviations
of wander if that is more."""
CLEAR_DEVIATIONS = 8.0
"""The level after a step is averaged until the step's size is this many standard errors."""
