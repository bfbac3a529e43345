"""The long records of real noise, each as one unbroken series."""

from functools import cache

import h5py
import numpy as np
from scipy import signal
from scipy.io import wavfile

from testbed.public_data import DATA

_SEISMIC = {
    "ANMO 121": ("IU.ANMO.00.BHZ.2025.121.mseed", 0),
    "ANMO 122": ("IU.ANMO.00.BHZ.2025.122.mseed", 0),
    "ANMO 122 BH1": ("IU.ANMO.00.BH1.2025.122.mseed", 0),
    "ANMO 122 BH2": ("IU.ANMO.00.BH2.2025.122.mseed", 0),
    "KAPI": ("II.KAPI.00.BHZ.mseed", 0),
    "KW1": ("BW.KW1.EHZ.mseed", 0),
    "STS2": ("CA.two-sensors.mseed", "STS2"),
    "beside STS2": ("CA.two-sensors.mseed", "0438"),
}
SENSORS = (*_SEISMIC, "mains", "building")
STRAIN = tuple(sorted(path.stem for path in (DATA / "long" / "strain").glob("*.hdf5")))


@cache
def record(name):
    """The samples and their rate. Of a record with gaps, the longest piece."""
    sensors = DATA / "long" / "sensors"
    if name in _SEISMIC:
        import obspy

        file, station = _SEISMIC[name]
        traces = obspy.read(sensors / file).select(station=station or None)
        trace = max(traces, key=len)
        return trace.data.astype(float), float(trace.stats.sampling_rate)
    if name == "mains":
        rate, samples = wavfile.read(sensors / "mains.wav")
        return samples.astype(float), float(rate)
    if name == "building":
        return np.loadtxt(sensors / "building.asc")[:, 0], 40.0
    with h5py.File(DATA / "long" / "strain" / f"{name}.hdf5") as file:
        strain = file["strain/Strain"]
        return strain[:], float(round(1 / strain.attrs["Xspacing"]))


def with_bursts(samples, rate, snr, seconds, period=10.0, hertz=22.0, seed=0):
    """The samples with a sine-Gaussian of so many `seconds` (its full width) in each `period`.

    Times, frequencies and sizes scatter about those given, as those of scattered light do.
    """
    rng, times = np.random.default_rng(seed), np.arange(len(samples)) / rate
    frequencies, psd = signal.welch(samples, rate, nperseg=round(rate), average="median")
    added = np.zeros(len(samples))
    for middle in np.arange(rng.uniform(0, period), times[-1], period):
        lags = times - middle - rng.normal(0, 0.03 * period)
        tone = hertz * rng.lognormal(0, 0.05)
        burst = np.exp(-((2 * lags / seconds) ** 2)) * np.cos(2 * np.pi * tone * lags)
        energy = snr**2 * rng.lognormal(0, 0.6) * np.interp(hertz, frequencies, psd) / 2
        added += burst * np.sqrt(energy * rate / max(burst @ burst, 1))
    return samples + added
