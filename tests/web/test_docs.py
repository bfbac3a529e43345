import re
from pathlib import Path

from streampsd.daemon.faults import REASONS
from streampsd.web.freshness import STATES
from streampsd.web.metrics import HELP, PREFIX

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "metrics.md").read_text()


def listed_under(heading):
    """The names in the first column of every table that has this heading."""
    tables = re.findall(rf"^\| {heading} \|.*?\n\n", PAGE + "\n", re.MULTILINE | re.DOTALL)
    cells = [row.split("|")[1] for table in tables for row in table.strip().splitlines()]
    return set(re.findall(r"`(\w+)`", " ".join(cells)))


def test_every_metric_state_reason_and_alert_is_listed_and_no_other():
    assert listed_under("metric") == {PREFIX + name for name in HELP}
    assert listed_under("state") == set(STATES)
    assert listed_under("reason") == set(REASONS)
    alerts = (ROOT / "deploy" / "prometheus" / "alerts.yaml").read_text()
    assert listed_under("alert") == set(re.findall(r"- alert: (\w+)", alerts))
