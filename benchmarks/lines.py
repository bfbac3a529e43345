"""The figures of the catalogue of lines in docs/detection.md."""

import argparse
import time
from collections import Counter
from unittest import mock

import numpy as np
from scipy import signal

from benchmarks.alarms_false import SEGMENTS_A_RUN, runs
from streampsd import Monitor
from streampsd.conditioning.plan import plan_for
from streampsd.lines.catalogue import Catalogue
from streampsd.settings.analysis import Analysis
from testbed.alarms import Watcher
from testbed.lines import SECONDS, LineStream, alarms_of, coverage, events_of, heterodyned, nearest
from testbed.public_data import DATA
from testbed.records import record
from testbed.spectra import read_strain

CALIBRATION_LINES = {"H": (331.9, 1083.7), "L": (331.3, 1083.1)}


def seeds(options, times=1):
    return range(options.first_seed, options.first_seed + times * options.seeds)


def calibration(options):
    for path in sorted((DATA / "strain").glob("[HL]-*-32.hdf5")):
        samples, rate = read_strain(path)
        lines = Monitor("m", rate).push(samples)[-1].lines
        frequencies, psd = signal.welch(samples, rate, nperseg=4 * rate)
        for wanted in CALIBRATION_LINES[path.name[0]]:
            line, away = nearest(lines, wanted), np.abs(frequencies - wanted)
            height = psd[away < 0.2].max() / np.median(psd[away < 5])
            found = f"off by {line.frequency - wanted:+.4f} Hz, sd {line.frequency_sd:.4f}"
            found = found if abs(line.frequency - wanted) < 0.5 else "no line"
            print(f"{path.name}, {wanted} Hz (Welch: {height:.1f} times the floor): {found}")


def mains(options):
    samples, rate = record("mains")
    lines = [nearest(result.lines, 50) for result in Monitor("m", rate).push(samples)]
    truth = heterodyned(samples, rate, plan_for(Analysis(), rate).segment_samples, 50)
    error = np.sqrt(np.mean((truth - [line.frequency for line in lines]) ** 2))
    print(f"mains: {1e3 * error:.2f} mHz RMS, {len({line.id for line in lines})} id")


def growth(options):
    for contrast, lead in ((20, 100), (100, 100), (100, 0), (1e4, 100)):
        raised, errors, counts = [], [], []
        for seed in seeds(options):
            stream = LineStream(lead + 500, seed=seed)
            frequency, decibels = (
                40 + stream.rng.random(),
                0.06 * np.maximum(stream.times - lead, 0),
            )
            rms = stream.tone(frequency, contrast, 10 ** (decibels / 20))
            results = stream.results()
            found = [nearest(result.lines, frequency).rms for result in results[16:]]
            errors.append(np.abs(found / rms[16:] - 1).max())
            alarms = alarms_of(results)
            raised.append(0.06 * (alarms[0].raised_gps / SECONDS - lead))
            counts.append(len(alarms))
        print(
            f"growth from contrast {contrast:g} after {lead} segments: alarms {counts}, the first "
            f"at {min(raised):.1f} to {max(raised):.1f} dB, worst RMS error {max(errors):.1%}"
        )


def slide(options):
    for frequency, contrast in ((20, 30), (50, 10), (50, 100), (80, 1000)):
        raised, others = [], 0
        for seed in seeds(options):
            stream = LineStream(600, seed=seed)
            shift = 1e-4 * np.maximum(stream.times - 100, 0)
            stream.resonance(frequency * (1 + shift), frequency / 50, contrast)
            events = events_of(stream.results(), "line", "comb", "change", "drift")
            slid = [event for event in events if event.details.get("what") == "slid"]
            raised.append((slid[0].raised_gps / SECONDS - 100) / 100 if slid else np.inf)
            others += len(events) - 1
        print(
            f"Q 50 at {frequency} Hz, contrast {contrast}: raised at {min(raised):.2f} to "
            f"{max(raised):.2f}%, with {others} other events"
        )


def comb(options):
    for spacing, offset, ramp in (
        (1, 0, 0),
        (1, 0.125, 0),
        (2.03, 0.3, 0),
        (1, 0, 300),
        (2.03, 0, 300),
    ):
        alarms, errors, floors = Counter(), [], []
        for seed in seeds(options):
            stream = LineStream(100 + ramp, seed=seed)
            gain = np.clip((stream.times - 60 - stream.rng.random()) / max(ramp, 1e-3), 0, 1)
            for tooth in range(10, 50):
                stream.tone(offset + spacing * tooth, 40, gain)
            results = stream.results()
            alarms.update(event.kind for event in alarms_of(results))
            errors += [abs(e.details["spacing"] / spacing - 1) for e in events_of(results, "comb")]
            place = (results[0].frequencies - offset) / spacing
            away = np.abs(place - np.round(place)) * spacing * SECONDS
            between = (place > 11) & (place < 48) & (away > 1.9)
            told = round(alarms_of(results)[0].raised_gps / SECONDS)
            if between.any():
                psds = [10 ** result.row.log10_rolling_psd[1, between] for result in results[told:]]
                floors += list(np.median(psds, axis=1) / stream.floor)
        floor = f"{min(floors):.2f} to {max(floors):.2f}" if floors else "no bin is free"
        print(
            f"comb {offset} + {spacing} k Hz, rising over {ramp} segments: {dict(alarms)} in "
            f"{options.seeds} runs, spacing within {max(errors):.3%}, floor over truth: {floor}"
        )


def intervals(options):
    cases = [("tones", 0, contrast, 0) for contrast in (3, 30, 1e4)]
    cases += [("wandering tones", 0, contrast, 0.5) for contrast in (30, 1000)]
    cases += [("resonances", w, c, 0) for w, c in ((0.05, 300), (0.25, 30), (1, 30), (2, 100))]
    for name, width, contrast, swing in cases:
        covered = []
        for seed in seeds(options, max(round(3 * width), 1)):
            # Errors last for many segments, so precision comes from many lines and short runs.
            stream, truths = LineStream(100, 512, seed), []
            for centre in np.arange(30, 195, max(5, 15 * width)) + stream.rng.random():
                frequency = centre + stream.rng.random()
                frequency += swing * np.sin(stream.times / 10 ** stream.rng.uniform(0.3, 1.5))
                add = stream.resonance if width else lambda f, _, c: stream.tone(f, c)  # noqa: B023
                rms = add(frequency, width, contrast)
                truths.append((stream.by_segment(frequency)[32:], rms[32:]))
            covered.append(coverage([result.lines for result in stream.results()[32:]], truths))
        frequency, rms = np.mean(covered, axis=0)
        print(f"| {name} | {width} Hz | {contrast:g} | {frequency:.0%} | {rms:.0%} |")


def false_events(options):
    """This runs a monitor's detectors alone, since its events do not depend on its posteriors."""
    watcher, events = Watcher(4096), []
    count = round(options.days * 86400 / (SEGMENTS_A_RUN * watcher.plan.duration))
    for samples, _ in runs(4096, watcher.plan, count, 0):
        events += [event for event in watcher.push(samples) if event.kind != "transient"]
    print(f"{options.days} days of strain: {dict(Counter(event.kind for event in events))}")
    for event in events:
        print(" ", event.to_json())


def noisy_sites(options):
    for name in ("KW1", "STS2", "beside STS2", "mains", "ANMO 121", "ANMO 122"):
        samples, rate = record(name)
        events = [e for e in Watcher(rate).push(samples) if e.kind in ("line", "comb")]
        alarms, others = sum(e.alarm for e in events), sum(not e.reverts for e in events)
        print(f"{name}: {alarms} line alarms, and {others - alarms} other line events")


def cost(options):
    """The catalogue's share of the processor time of a row."""
    spent = [0.0]

    def timed(method):
        def call(*arguments):
            start = time.process_time()
            value = method(*arguments)
            spent[0] += time.process_time() - start
            return value

        return call

    samples, rate = read_strain(DATA / "strain" / "H-H1_LOSC_16_V2-1126259446-32.hdf5")
    methods = {name: timed(getattr(Catalogue, name)) for name in ("updated", "lines")}
    many = LineStream(100, 4096)
    for frequency in np.geomspace(100, 1590, 300):
        many.tone(frequency, 100)
    for name, data, hertz in (
        ("KW1", record("KW1")[0][: 300 * 1024], 100),
        ("H1", np.tile(samples, 12), rate),
        ("300 tones", many.samples, 4096),
    ):
        monitor = Monitor("m", hertz)
        monitor.push(data[: len(data) // 3])
        with mock.patch.multiple(Catalogue, **methods):
            spent[0], start = 0.0, time.process_time()
            results = monitor.push(data[len(data) // 3 :])
            total = time.process_time() - start
        print(
            f"{name}: {len(results[-1].lines)} lines, {1e3 * total / len(results):.1f} ms a row; "
            f"the catalogue takes {1e3 * spent[0] / len(results):.2f} ms, {spent[0] / total:.0%}"
        )


def building(options):
    """Each accelerometer's lines, beside the peaks of a Welch spectrum of its whole record."""
    for number, samples in enumerate(np.loadtxt(DATA / "long" / "sensors" / "building.asc").T, 1):
        lines = Monitor("m", 40, fmax=7).push(samples)[-1].lines
        frequencies, psd = signal.welch(samples, 40, nperseg=1024)
        peaks = frequencies[signal.find_peaks(np.log(psd), prominence=np.log(4))[0]]
        welch = ", ".join(f"{peak:.2f}" for peak in peaks[(peaks > 0.2) & (peaks < 7)])
        ours = ", ".join(f"{line.frequency:.2f} ({line.width:.2f})" for line in lines)
        print(f"| {number} | {welch} | {ours} |")


def main():
    studies = (calibration, mains, growth, slide, comb, intervals)
    studies += (noisy_sites, cost, building, false_events)
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--days", type=float, default=2)
    options = parser.parse_args()
    for name in options.studies:
        by_name[name](options)


if __name__ == "__main__":
    main()
