"""Checks that any engine samples the posterior that it claims to. Each gives standard scores."""

import numpy as np

from streampsd import engines
from streampsd.inference.diagnostics import ess_and_rhat
from streampsd.inference.protocol import Ordinates
from streampsd.inference.sampling import sample
from streampsd.inference.whittle import log_likelihood

_TAU = {"tau_shape": 4.0, "tau_scale": 4.0}

# Proper, moderate, and independent of the data.
MODERATE = {
    "logspline": {"size": 8, "knots": "equal", "least_sd": 0.1, "most_sd": 1.0, "level_sd": 1.0},
    "bspline": _TAU | {"concentration": 8.0, "knot_concentration": 3.0},
    "pspline": _TAU | {"size": 8, "ridge": 0.5, "delta_shape": 4.0, "delta_rate": 6.0},
    "bernstein": _TAU | {"concentration": 3.0, "size_prior": "square", "sticks": 10},
    "smoothing-spline": {"size": 6, "most_variance": 25.0, "level_sd": 1.0},
    "gp": {"nodes": 12, "least_sd": 0.2, "most_sd": 1.5, "level_sd": 1.0},
}

POSITION = (np.arange(16) + 0.5) / 16
COUNT = np.array([1.0, 0, 2, 1, 0.5, 3, 1, 1, 0, 2, 4, 1, 6, 2, 1, 3])
RANKED_DRAWS = 9
_UNIT = Ordinates(POSITION, np.ones(16), COUNT)


def moderate(name, **options):
    return engines.create(name, **MODERATE[name] | options)


def features(log_psd):
    """Of each curve: both ends, an inner cell, the level, the range and the roughness."""
    roughness = np.abs(np.diff(log_psd, 2)).mean(axis=-1)
    cells = np.moveaxis(log_psd[..., [0, 6, -1]], -1, 0)
    return np.stack([*cells, log_psd.mean(axis=-1), np.ptp(log_psd, axis=-1), roughness], axis=-1)


def prior_draws(engine, draws, rng):
    sampler = engine.bind(_UNIT)
    return np.array([sampler.prior(rng) for _ in range(draws)])


def chain_without_likelihood(engine, sweeps, rng):
    sampler = engine.bind(_UNIT)
    chain, tuning = sampler.start(rng)
    for _ in range(10):
        sampler.advance(chain, tuning, 0.0, 20, rng, adapt=True)
    return sampler.advance(chain, tuning, 0.0, sweeps, rng, adapt=False).log_psd


def quantile_scores(chain, independent):
    """How often the chain lies below each feature's 15%, 50% and 85% points."""
    shares = np.array([0.15, 0.5, 0.85])[:, None]
    points = np.quantile(features(independent), shares[:, 0], axis=0) + 1e-9
    below = (features(chain)[:, None] < points).reshape(len(chain), -1)
    expected = (features(independent)[:, None] < points).mean(axis=0).ravel()
    ess = np.maximum(ess_and_rhat(below)[0], 100)  # a stuck chain gets no benefit of the doubt
    variance = expected * (1 - expected) * (1 / ess + 1 / len(independent))
    return (below.mean(axis=0) - expected) / np.sqrt(variance)


def as_in_a_monitor(engine, data, rng):
    return engine.quick_fit(data, rng) or sample(engine, data, rng)


def ranks(engine, repeats, rng, weight=1.0, fit=sample):
    """Simulation-based calibration: (repeat, feature), the truth's rank among spaced draws.

    Any `weight` but 1 makes the likelihood wrong. The last feature is the log likelihood.
    """
    found = []
    for truth in prior_draws(engine, repeats, rng):
        shape = np.where(COUNT > 0, COUNT, 1)
        data = Ordinates(POSITION, np.exp(truth) * rng.gamma(shape) / shape, weight * COUNT)
        draws = fit(engine, data, rng).log_psd
        curves = np.vstack([truth, draws[np.linspace(0, len(draws) - 1, RANKED_DRAWS).astype(int)]])
        values = np.c_[features(curves), log_likelihood(curves, data)]
        values += 1e-9 * rng.random(values.shape)  # flat curves tie in range and roughness
        found.append((values[1:] < values[0]).sum(axis=0))
    return np.array(found)


def rank_scores(found):
    """(2, feature): the bias of the ranks, and their excess spread."""
    uniform = np.arange(RANKED_DRAWS + 1) - RANKED_DRAWS / 2
    centred = found - RANKED_DRAWS / 2
    excess = [(centred**n).mean(axis=0) - (uniform**n).mean() for n in (1, 2)]
    return np.array(excess) / np.std([uniform, uniform**2], axis=1)[:, None] * np.sqrt(len(found))


def segment_ratio(rng, rise=1.0, band=(100, 300), cells=128):
    """A 4 s Hann segment over its reference, from 20 to 1600 Hz, and the true log ratio."""
    edges = np.geomspace(20, 1600, cells + 1)
    count, centres = np.diff(edges) * 4 / 1.944, np.sqrt(edges[1:] * edges[:-1])
    truth = np.where((band[0] < centres) & (centres < band[1]), rise, 1.0)
    position = (np.arange(cells) + 0.5) / cells
    return Ordinates(position, truth * rng.gamma(count) / count, count), np.log(truth)


def disagreement(one, other):
    """Between two chains, in mean and in spread: the root mean square score over the cells."""
    centre = (one.mean(axis=0) + other.mean(axis=0)) / 2
    scores = []
    for pair in ((one, other), (np.abs(one - centre), np.abs(other - centre))):
        variance = sum(each.var(axis=0) / ess_and_rhat(each)[0] for each in pair)
        scores.append(np.mean((pair[0].mean(axis=0) - pair[1].mean(axis=0)) ** 2 / variance))
    return np.sqrt(max(scores))
