import re
from pathlib import Path

import pytest
import yaml

# All as text: to YAML, the series `0x10` is the number 16.
CASES = yaml.load(Path(__file__).with_name("alert_cases.yml").read_text(), yaml.BaseLoader)


@pytest.fixture(scope="module")
def rules(deploy):
    groups = yaml.safe_load((deploy / "prometheus/rules.yml").read_text())["groups"]
    return {rule["alert"]: rule for group in groups for rule in group["rules"]}


def test_prometheus_accepts_the_config_and_its_rules(deploy, tool, rules):
    assert f"{len(rules)} rules found" in tool(
        "promtool", "check", "config", deploy / "prometheus/prometheus.yml"
    )


def test_each_alert_fires_and_stays_quiet(deploy, tool, rules, tmp_path):
    assert CASES.keys() == rules.keys()
    tests = []
    for name, case in CASES.items():
        assert case["firing"] and case["quiet"], name
        alert = {
            "exp_labels": case.get("labels", {"pipeline": "p"}) | rules[name]["labels"],
            "exp_annotations": {"summary": case["summary"], "runbook": f"docs/runbook.md#{name.lower()}"},
        }
        for kind, expected in (("firing", [alert]), ("quiet", [])):
            tests += [
                {
                    "name": f"{name}: {kind} {number}",
                    "interval": "1m",
                    "input_series": [{"series": each, "values": values} for each, values in series.items()],
                    "alert_rule_test": [
                        {"alertname": name, "eval_time": f"{case['at']}m", "exp_alerts": expected}
                    ],
                }
                for number, series in enumerate(case[kind])
            ]
    suite = {"rule_files": [str(deploy / "prometheus/rules.yml")], "tests": tests}
    (tmp_path / "tests.yml").write_text(yaml.safe_dump(suite))
    tool("promtool", "test", "rules", tmp_path / "tests.yml")


def test_the_runbook_covers_exactly_these_alerts(deploy, rules):
    page = (deploy.parent / "docs/runbook.md").read_text()
    sections = dict(re.findall(r"^## (\w+)\n(.*?)(?=^## |\Z)", page, re.DOTALL | re.MULTILINE))
    assert list(sections) == list(rules)
    for name, text in sections.items():
        opening = f"**{rules[name]['labels']['severity'].capitalize()}.**"
        assert all(part in text for part in (opening, "**Check:**", "**Do:**")), name
