"""Running a monitor over samples, and the truth to hold its rows against."""

import h5py
import numpy as np
from scipy import signal

from streampsd import Monitor
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis

QUIET_FILES = (
    "H-H1_LOSC_4_V2-1126259446-32.hdf5",
    "H-H1_LOSC_16_V2-1126259446-32.hdf5",
    "L-L1_LOSC_4_V2-1126259446-32.hdf5",
    "H-H1_GWOSC_4KHZ_R1-1186741846-32.hdf5",
    "H-H1_GWOSC_4KHZ_R1-1187008867-32.hdf5",
)
_FINE = 16


def monitor_rows(samples, sample_rate, **settings):
    return [result.row for result in Monitor("m", sample_rate, **settings).push(samples)]


def stacked(rows, name):
    return np.array([getattr(row, name) for row in rows])


def windowed_log10_psd(psd, frequencies):
    """The expected Hann periodogram of a process whose PSD is the function `psd`."""
    spacing, reach = frequencies[1] - frequencies[0], 4 * _FINE
    offsets = np.arange(-reach, reach + 1) / _FINE
    kernel = (np.sinc(offsets) + (np.sinc(offsets - 1) + np.sinc(offsets + 1)) / 2) ** 2
    values = psd(np.abs(frequencies[:, None] + spacing * offsets))
    return np.log10(values @ kernel / kernel.sum())


def covered(quantiles, truth):
    return (quantiles[..., 0, :] <= truth) & (truth <= quantiles[..., 2, :])


def read_strain(path):
    """A 32 s GWOSC file's samples and rate."""
    with h5py.File(path) as file:
        strain = file["strain/Strain"]
        return strain[:], round(1 / strain.attrs["Xspacing"])


def gains_over_welch(samples, rate):
    """Fit 16 s and score the next 16 s: how far the rolling PSD beats mean and median Welch."""
    bins, length = plan_for(Analysis(), rate).bins, 4 * rate
    fitted, later = samples[: 4 * length], samples[4 * length : 8 * length].reshape(4, length)
    power = signal.periodogram(later, rate, "hann")[1][:, bins]

    def score(psd):
        return np.mean(power / psd + np.log(psd))

    ours = score(10 ** monitor_rows(fitted, rate)[-1].log10_rolling_psd[1])
    welches = (signal.welch(fitted, rate, nperseg=length, average=a)[1] for a in ("mean", "median"))
    return [score(welch[bins]) - ours for welch in welches]
