"""The top of a report: what a shift leader needs to know of the span, on one screen."""

from collections.abc import Iterator

import numpy as np

from streampsd.core.events import Event, size_of
from streampsd.core.gpstime import utc_text
from streampsd.products.report.markup import tag
from streampsd.products.report.monitor import usual_values
from streampsd.products.report.site import KEY, duty, heading_row, largest_first, monitor_row
from streampsd.products.span import Span
from streampsd.products.text.events import headline
from streampsd.products.text.quantities import band_text, counted, duration_text, number_text
from streampsd.products.text.site import incident_text
from streampsd.site.monitors import SiteAlarms

# With more than these, the summary would not fit a laptop's screen.
_MONITORS_SHOWN, _FINDINGS_SHOWN = 6, 3
# A duty cycle below this is mentioned in the verdict.
_FULL_DUTY = 0.95


def first_screen(site_alarms: SiteAlarms, spans: dict[str, Span]) -> Iterator[str]:
    duties = {name: duty(spans.get(name), site_alarms) for name in site_alarms.alarms}
    standing = [event for each in site_alarms.alarms.values() for event in each.standing]
    during = [event for each in site_alarms.alarms.values() for event in each.during]
    yield _verdict(site_alarms, len(standing), len(during), duties)
    yield heading_row(site_alarms, levels=True)
    names = sorted(
        duties, key=lambda name: (site_alarms.alarms[name].severity, -duties[name]), reverse=True
    )
    for name in names[:_MONITORS_SHOWN]:
        yield monitor_row(site_alarms, name, duties[name], _level(spans.get(name)))
    shown = f"These are the worst {_MONITORS_SHOWN} of {len(names):,} monitors. "
    yield tag("p", shown * (len(names) > _MONITORS_SHOWN) + KEY, "note")

    incidents = largest_first(site_alarms.incidents)
    told = [f"{_minute(e.gps)} {incident_text(e)}" for e in incidents[:_FINDINGS_SHOWN]]
    drifts = [event for event in during if event.kind == "drift"]
    yield '<div class="findings">'
    yield _findings("Standing at the end", _largest(standing, "since "), len(standing))
    yield _findings("Incidents", told, len(incidents))
    yield _findings("Drifts", _largest(drifts), len(drifts))
    yield _findings("Lines and combs that changed", *_lines(spans, during))
    yield "</div>"


def _verdict(site_alarms: SiteAlarms, standing: int, during: int, duties: dict[str, float]) -> str:
    length = duration_text(site_alarms.end - site_alarms.start)
    text = f"No alarm in {length}."
    if during:
        left = f"{standing:,} still standing at the end" if standing else "none standing at the end"
        text = f"{counted(during, 'alarm')} in {length}, {left}."
    if short := [share for share in duties.values() if share < _FULL_DUTY]:
        text += (
            f" {counted(len(short), 'monitor')} observed for only part of the span"
            f" ({'as little as ' * (len(short) > 1)}{min(short):.0%})."
        )
    if unreadable := site_alarms.site.unreadable:
        text += f" {counted(len(unreadable), 'monitor')} cannot be read."
    style = "standing" if standing else "over" if during or short or unreadable else ""
    return tag("p", text, f"verdict {style}")


def _level(span: Span | None) -> str:
    """Give the median range of a detector, or else the median RMS of the strongest band."""
    if span is None:
        return ""
    if (ranges := usual_values(span, "bns_range_mpc")) is not None:
        return f"median range {ranges[1]:.1f} Mpc"
    if (levels := usual_values(span, "band_rms")) is None:
        return ""
    group, band = span.newest, int(np.nanargmax(levels[1]))
    rms = f"{number_text(levels[1, band])} {group.attributes['unit'] or 'input units'}"
    return f"median RMS {rms} in {band_text(*group.rms_bands[band])}"


def _lines(spans: dict[str, Span], alarms: list[Event]) -> tuple[list[str], int]:
    """Word the largest events of lines and combs, alarms first, and count them all."""
    kinds = "line", "comb"
    listed = (event for span in spans.values() for event in span.listed)
    events = {e.id: e for e in (*alarms, *listed) if e.kind in kinds and not e.is_return}
    total = sum(span.events.counts[kind] for span in spans.values() for kind in kinds)
    return _largest(list(events.values())), max(total, len(events))


def _largest(events: list[Event], lead: str = "") -> list[str]:
    ranked = sorted(events, key=lambda each: (each.alarm, size_of(each), each.gps), reverse=True)
    return [f"{lead}{_minute(e.gps)} {e.monitor}: {headline(e)}" for e in ranked[:_FINDINGS_SHOWN]]


def _findings(title: str, lines: list[str], total: int) -> str:
    count = f"the largest {len(lines)} of {total:,}" if total > len(lines) else total or "none"
    items = "".join(tag("li", line) for line in lines)
    return f"<div>{tag('h2', f'{title}: {count}')}<ul>{items}</ul></div>"


def _minute(gps: float) -> str:
    return utc_text(gps)[: len("2000-01-01 00:00")] + ","
