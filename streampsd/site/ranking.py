"""From each monitor's evidence to an order, and to a chance that allows for their number.

The model's chances trust Gaussian tails, which real channels do not have. So the same evidence is
also taken at every other time, as in a search's time slides, and the more cautious figure counts.
"""

from collections.abc import Sequence

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.site.moves import Move
from streampsd.site.tracking import Tracking

# Each monitor's other times are repeated up to this many, which no monitor exceeds.
_SLIDES = 480
# The tail is fitted to the rarest values, which with the repeats are about ten separate ones.
_TAIL = 40
# The allowance is shared between a move, tracking, and the two together by Fisher's method.
_LOG_SHARES = np.log([0.45, 0.2, 0.35])


def rank(evidence: Sequence[tuple[Move | None, Tracking | None]]) -> tuple[Ints, Floats]:
    """The monitors' indices, likeliest first, and how likely any is to look as good by chance."""
    if not evidence:
        return np.empty(0, dtype=np.int64), np.empty(0)
    shares = next((move.log_shares for move, _ in evidence if move), np.zeros(1))
    # These are logs of chances as (monitor, time, shape). The event's own time comes first.
    moves = np.zeros((len(evidence), 1 + _SLIDES, len(shares)))
    tracks = np.zeros((len(evidence), 1 + _SLIDES, 1))
    for index, (move, tracking) in enumerate(evidence):
        if move:
            moves[index, 0] = move.log_chances
            moves[index, 1:] = np.resize(move.log_chances_elsewhen, (_SLIDES, len(shares)))
        if tracking:
            tracks[index, 0] = tracking.log_chance
            tracks[index, 1:] = np.resize(tracking.log_chances_elsewhen, (_SLIDES, 1))
    modelled = _combined(moves[:, 0] - shares, tracks[:, 0])
    scores = _combined(_as_seen(moves) - shares, _as_seen(tracks))
    clearest = scores[:, 1:].min(axis=0)
    seen = np.mean(clearest <= scores[:, :1], axis=1)
    bonferroni = np.minimum(len(evidence) * np.exp(modelled), 1)
    return np.lexsort([modelled, scores[:, 0]]), np.maximum(seen, bonferroni)


def _as_seen(chances: Floats) -> Floats:
    """No evidence is rarer than it was at other times, over all monitors.

    The rarest are too few to count, and get an exponential tail. Otherwise the event's time would
    beat every other by being the first in any one kind of evidence.
    """
    seen = np.empty_like(chances)
    for shape in range(chances.shape[2]):
        each, pool = chances[..., shape], np.sort(chances[:, 1:, shape], axis=None)
        edge = pool[_TAIL]
        scale = max(float(np.mean(edge - pool[:_TAIL])), 1.0)
        counted = np.searchsorted(pool, np.maximum(each, edge), "right") / pool.size
        seen[..., shape] = np.log(counted) + np.minimum(each - edge, 0) / scale
    return np.maximum(chances, seen)


def _combined(moves: Floats, tracks: Floats) -> Floats:
    move, track = (np.minimum(each.min(axis=-1), 0) for each in (moves, tracks))
    both = move + track + np.log1p(-move - track)
    least: Floats = np.min(np.stack([move, track, both], axis=-1) - _LOG_SHARES, axis=-1)
    return least
