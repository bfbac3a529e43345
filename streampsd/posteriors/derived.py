"""Band RMS and the binary-neutron-star range, with their quantiles, from a posterior."""

from functools import lru_cache

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.core.rows import QUANTILES
from streampsd.posteriors.marginals import Marginals
from streampsd.posteriors.segment import SegmentPosterior

_LIGHT_SPEED = 299792458.0
_SOLAR_MASS_SECONDS = 4.925490947641267e-6
_MEGAPARSEC = 3.085677581491367e22
_STAR_MASS = 1.4 * _SOLAR_MASS_SECONDS
_DETECTION_SNR = 8.0
_SKY_AVERAGE = 1.77

# No other sensor in SI units is this quiet; the noisiest detectors are below 1e-40.
_LOG_LOUDEST_STRAIN = np.log(1e-36)


def band_rms(posterior: Marginals | SegmentPosterior, plan: Plan) -> Floats:
    """Return the RMS in each of the plan's bands, as (quantile, band), in the monitor's unit."""
    return np.sqrt(posterior.integrals(band_weights(plan), 1))


def bns_range(posterior: Marginals, plan: Plan, strain: bool | None) -> Floats:
    """Return the mean distance at which two stars of 1.4 solar masses reach an SNR of 8.

    The result is (quantile,), in Mpc, and NaN unless the channel is strain. It is the Euclidean
    range at leading order, over the monitor's band.
    """
    if strain is None:
        median = posterior.log_psd[1]
        strain = bool(median.sum() < _LOG_LOUDEST_STRAIN * len(median))
    if not strain or (weights := _range_weights(plan)) is None:
        return np.array([np.nan] * len(QUANTILES))
    return np.sqrt(posterior.integrals(weights, -1)[:, 0])


@lru_cache
def band_weights(plan: Plan) -> Floats:
    """Return (band, bin): the width in Hz of the part of each bin that lies in each RMS band."""
    low, high = np.array(plan.rms_bands).T[:, :, None]
    half = 0.5 / plan.duration
    inside = np.minimum(plan.frequencies + half, high) - np.maximum(plan.frequencies - half, low)
    return np.maximum(inside, 0)


@lru_cache
def _range_weights(plan: Plan) -> Floats | None:
    """Return (1, bin) weights of 1 / S, or None if the stars merge below the band."""
    chirp_mass = _STAR_MASS / 2**0.2
    last_orbit_hz = 1 / (6**1.5 * np.pi * 2 * _STAR_MASS)
    if plan.frequencies[0] >= last_orbit_hz:
        return None
    reach = _SKY_AVERAGE * _LIGHT_SPEED / (_DETECTION_SNR * _MEGAPARSEC)
    constant = 5 / 96 * reach**2 * chirp_mass ** (5 / 3) / np.pi ** (4 / 3)
    weights = constant * plan.frequencies ** (-7 / 3) / plan.duration
    return np.where(plan.frequencies < last_orbit_hz, weights, 0.0)[None]
