"""What Prometheus's own tool makes of the metrics and of the alert rules."""
import re

import pytest

from harness.lab import ROOT
from harness.web import Web

RULES = ROOT / "contrib/prometheus/alerts.yml"
CASES = RULES.with_name("alerts_test.yml")
MANUAL = ROOT / "doc/monitoring.md"
METRICS = ROOT / "doc/metrics.md"


@pytest.fixture
def web(lab):
    web = Web(lab)
    voters = ",".join(lab.peer_address() for _ in range(3))
    lab.node("--zone", 'a "b"\\\n\udcff', "--voters", voters, *web.flags, role="both",
             durable=False)
    return web


def test_metrics_pass_promtool_whatever_the_zone_is_called(lab, web):
    text = web.wait("/metrics").text
    lab.run("promtool", "check", "metrics", input=text)
    assert r'zone="a \"b\"\\\n\\xff"' in text


def test_each_alert_is_valid_tested_and_explained(lab):
    lab.run("promtool", "check", "rules", "--lint-fatal", RULES)
    lab.run("promtool", "test", "rules", CASES)
    alerts = set(re.findall(r"- alert: (\w+)", RULES.read_text()))
    assert alerts == set(re.findall(r"- alertname: (\w+)", CASES.read_text()))
    assert alerts == set(re.findall(r"`(Fawnd\w+)`", MANUAL.read_text()))


def test_each_series_that_the_alerts_name_is_exported(web):
    exported = web.metrics()
    selectors = re.findall(r'(fawnd_\w+)(?:{(\w+)=~?"(.*?)"})?', RULES.read_text())
    assert selectors
    for name, label, values in selectors:
        for value in values.split("|"):
            wanted = f'{name}{{{label}="{value}"}}' if label else name
            assert any(wanted in (series, series.partition("{")[0]) for series in exported), wanted


def test_each_metric_is_in_the_manual(web):
    families = set(re.findall(r"# TYPE (\w+)", web.wait("/metrics").text))
    assert families and not families - set(re.findall(r"`(\w+)", METRICS.read_text()))
