"""Turn what the detectors measured into findings and events, with the fields of docs/formats.md."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

from scipy.special import ndtr

from streampsd.changes.book import Finding
from streampsd.changes.steps.measure import Spectrogram, Step
from streampsd.changes.steps.open_steps import LastingStep, OpenStep
from streampsd.changes.steps.prior import DAY
from streampsd.changes.transients.recent import Transient
from streampsd.conditioning.blocks import Layout
from streampsd.core.events import Event
from streampsd.core.ratios import ratio_from_log
from streampsd.core.saved import Key

_REMEMBERED_STEPS = 64


@dataclass(frozen=True)
class StepHistory:
    """The channel's past steps. Their rate corrects the model where its tails are too light."""

    seconds: Annotated[float, Key("seconds")] = 0.0
    """How long the channel has been watched."""
    steps: Annotated[tuple[tuple[float, float], ...], Key("changes")] = ()
    """For each recent step: `seconds` then, and its size in standard deviations of wander."""

    def after(self, seconds: float) -> "StepHistory":
        return StepHistory(self.seconds + seconds, self.steps)

    def with_step(self, step: LastingStep) -> "StepHistory":
        steps = (*self.steps, (self.seconds, step.significance))
        return StepHistory(self.seconds, steps[-_REMEMBERED_STEPS:])

    def per_day(self, step: LastingStep, model_per_day: float) -> float:
        """The rate of steps as significant as this one, or the model's rate if that is higher."""
        # The history starts with a quiet day, since a few minutes say little about a rate.
        since = self.steps[0][0] if len(self.steps) == _REMEMBERED_STEPS else -DAY
        count = sum(significance >= step.significance for _, significance in self.steps)
        return max(model_per_day, count * DAY / (self.seconds - since))


def band(step: Step, layout: Layout) -> tuple[float, float]:
    """The edges of a step's band in Hz."""
    return float(layout.cell_hz[step.first_cell]), float(layout.cell_hz[step.end_cell])


def step_fields(
    step: Step, probability: float, usual_per_day: float, supersedes: list[str], layout: Layout
) -> dict[str, Any]:
    f_low, f_high = band(step, layout)
    return {
        "probability": probability,
        "gps_low": step.gps_low,
        "gps_high": step.gps_high,
        "f_low": f_low,
        "f_high": f_high,
        "power_ratio": ratio_from_log(step.log_ratio),
        "supersedes": supersedes,
        "usual_per_day": usual_per_day,
    }


def undone_findings(
    undone: list[OpenStep], back: Step, supersedes: list[str], spectra: Spectrogram
) -> list[Finding]:
    """The end of each step at the time of `back`, with its own band and the inverse ratio."""
    # This is the probability that the level is nearer to the old one than to the first step's.
    first = undone[0]
    left = spectra.level(first.cells, first.before)[-first.span :].mean() / first.step.log_ratio
    probability = float(ndtr((0.5 - left) * abs(first.step.log_ratio) / first.deviation))
    times = {field: getattr(back, field) for field in ("gps", "gps_low", "gps_high")}
    findings = []
    for each in undone:
        step = replace(each.step, **times, log_ratio=-each.step.log_ratio)
        fields = step_fields(step, probability, each.usual_per_day, supersedes, spectra.layout)
        findings.append(Finding("change", each.id, back.gps, fields, over=True))
    return findings


def transient_event(name: str, transient: Transient, now: float) -> Event:
    fields = ("gps_low", "gps_high", "f_low", "f_high", "snr")
    details = {field: float(getattr(transient, field)) for field in fields}
    return Event(name, "transient", transient.gps, now, details)
