"""Runs LogPSplinePSD for `benchmarks.peers`, in an environment of its own: IN.npy OUT.npz"""

import sys
import tempfile
import time

import jax
import numpy as np
from log_psplines.arviz_utils.from_arviz import get_posterior_psd, get_spline_model
from log_psplines.datatypes.univar import Timeseries
from log_psplines.mcmc import run_mcmc


def fit(x):
    series = Timeseries(np.arange(float(x.size)), x)
    began = time.process_time()
    result = run_mcmc(series, n_knots=40, verbose=False)
    seconds = time.process_time() - began
    frequencies, median, _, _ = get_posterior_psd(result)
    basis = np.asarray(get_spline_model(result).basis)[::8]
    return frequencies, median, result.posterior["weights"].values[0] @ basis.T, seconds


def main(source, target):
    with tempfile.TemporaryDirectory() as cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        series = np.load(source)
        fit(series[0])  # Compiles.
        frequencies, medians, log_draws, seconds = zip(*map(fit, series), strict=True)
    np.savez(
        target, frequencies=frequencies[0], medians=medians, log_draws=log_draws, seconds=seconds
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
