"""Prior recovery and simulation-based calibration of every engine, on 16 cells.

- prior score: the largest z-score of a chain without the likelihood, against the prior's draws.
- rank score, least p: the largest z-score for the bias and spread of the truth's rank among the
  draws, and the least p-value of a test that the ranks are uniform.
- inside 80%: how often the truth lies between the least and the greatest of nine draws.
- control: the rank score when the likelihood is counted twice. It must be large.

By chance alone the largest score in a column is near 2.7, and the least p near 0.02.
"""

import argparse

import numpy as np
from scipy.stats import chisquare

from streampsd import engines
from streampsd.inference.sampling import sample
from testbed import calibration
from testbed.calibration import RANKED_DRAWS, as_in_a_monitor, moderate, rank_scores, ranks


def row(name, fit, repeats, sweeps, rng):
    engine = moderate(name, ess=50.0, burn_in=25)
    chain = calibration.chain_without_likelihood(engine, sweeps, rng)
    recovery = calibration.quantile_scores(chain, calibration.prior_draws(engine, sweeps // 2, rng))
    right = ranks(engine, repeats, rng, fit=fit)
    wrong = ranks(engine, repeats // 4, rng, weight=2.0, fit=fit)
    histograms = [np.bincount(column, minlength=RANKED_DRAWS + 1) for column in right.T]
    inside = np.mean((right > 0) & (right < RANKED_DRAWS))
    return (
        f"| `{name}`, {fit.__name__} | {np.abs(recovery).max():.1f} "
        f"| {np.abs(rank_scores(right)).max():.1f} "
        f"| {chisquare(histograms, axis=1).pvalue.min():.3f} | {inside:.1%} "
        f"| {np.abs(rank_scores(wrong)).max():.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", nargs="+", choices=engines.NAMES, default=engines.NAMES)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--sweeps", type=int, default=60_000, help="with the likelihood off")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print("| engine | prior score | rank score | least p | inside 80% | control |")
    print("|---|---|---|---|---|---|")
    for name in args.engine:
        for fit in (sample, as_in_a_monitor) if name == "logspline" else (sample,):
            rng = np.random.default_rng(args.seed)
            print(row(name, fit, args.repeats, args.sweeps, rng), flush=True)


if __name__ == "__main__":
    main()
