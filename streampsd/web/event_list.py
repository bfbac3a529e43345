"""A monitor's alarms and one page of its events, for the status page."""

from streampsd.core.events import size_of
from streampsd.core.gpstime import unix_from_gps
from streampsd.products.text.events import detail
from streampsd.site.monitors import MonitorAlarms
from streampsd.store.event_span import EventSpan
from streampsd.store.reader import MonitorReader
from streampsd.web.wire import Json, event_json

EVENTS_A_PAGE = 50

# A search must parse and word each event, and this many take about a third of a second.
_MOST_SEARCHED = 5000
# An alarm that ended within this time is still shown as the last one.
_LATELY_SECONDS = 86400.0


def event_page(events: EventSpan, label: str, words: str, page: int) -> Json:
    """Give the events that have a label and some words. Page 0 has the newest.

    A search looks only at the newest events of a crowded label. `unsearched` counts the others.
    """
    counts = {each: count for each, count in events.counts.items() if label in ("", each)}
    total, matches, unsearched = sum(counts.values()), [], 0
    if words:
        room = _MOST_SEARCHED
        # The rarest labels go first, and leave the rest of their share to the others.
        for done, each in enumerate(sorted(counts, key=counts.__getitem__)):
            count = min(counts[each], room // (len(counts) - done))
            matches += [e for e in events.newest(count, each) if words.lower() in detail(e).lower()]
            room, unsearched = room - count, unsearched + counts[each] - count
        matches.sort(key=lambda event: event.gps)
        total = len(matches)
    page = min(page, max(total - 1, 0) // EVENTS_A_PAGE)
    skip = page * EVENTS_A_PAGE
    shown = (
        matches[: total - skip][-EVENTS_A_PAGE:]
        if words
        else events.newest(EVENTS_A_PAGE, label, skip)
    )
    return {
        "events": [event_json(event) for event in shown],
        "total": total,
        "unsearched": unsearched,
        "page": page,
        "page_size": EVENTS_A_PAGE,
    }


def alarm_summary(reader: MonitorReader, start: float, end: float) -> Json:
    """Choose the alarm to show: the newest that stands at the end, or else the last raised.

    Also count the alarms that stood at any time in the span, and give the largest of them but for
    a standing one that is shown already.
    """
    in_span, since = MonitorAlarms.read(reader, start, end), min(start, end - _LATELY_SECONDS)
    standing, during = in_span.standing, in_span.during
    earlier = (each for each in reversed(in_span.every) if each.event.gps < end)
    last = next((each for each in earlier if max(each.event.gps, each.end_gps) >= since), None)
    shown = standing[-1] if standing else last and last.event
    back = last.closed_by if last and not standing else None
    others = [each for each in during if not standing or each.id != standing[-1].id]
    return {
        "standing": len(standing),
        "alarms": len(during),
        "largest": event_json(max(others, key=size_of)) if others else None,
        "last_change": shown and event_json(shown),
        "came_back": back and unix_from_gps(back.gps),
        "accepted": bool(back and back.details.get("accepted")),
    }
