"""Long prior recovery and simulation-based calibration of every engine."""

import argparse

import numpy as np
from scipy.stats import chisquare

from streampsd import engines
from testbed import calibration
from testbed.calibration import RANKED_DRAWS, moderate, rank_scores, ranks


def row(name, repeats, sweeps, rng):
    engine = moderate(name, ess=50.0, burn_in=25)
    chain = calibration.chain_without_likelihood(engine, sweeps, rng)
    recovery = calibration.quantile_scores(chain, calibration.prior_draws(engine, sweeps // 2, rng))
    right, wrong = ranks(engine, repeats, rng), ranks(engine, repeats // 4, rng, weight=2.0)
    histograms = [np.bincount(column, minlength=RANKED_DRAWS + 1) for column in right.T]
    inside = np.mean((right > 0) & (right < RANKED_DRAWS))
    return (
        f"| `{name}` | {np.abs(recovery).max():.1f} | {np.abs(rank_scores(right)).max():.1f} "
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
        print(row(name, args.repeats, args.sweeps, np.random.default_rng(args.seed)), flush=True)


if __name__ == "__main__":
    main()
