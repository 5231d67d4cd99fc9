"""The Compose stack without containers: its feeds, config, rules and dashboard, on Kafka and Prometheus."""

import contextlib
import json
import os
import re
import subprocess
import sys
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from support.commands import Daemon, wait_for

KEYS, STEPS = 20, 30
GROUPING = re.compile(r"\b(?:by|on|without|ignoring) \(([^)]*)\)")
# What is left of a query without its groupings and ranges: a name that is not called, and its matchers.
SELECTOR = re.compile(r"\b(?!(?:and|or|unless)\b)([A-Za-z_]\w*)\b(?!\s*\()(\{[^}]*\})?")


def replaced(text, changes):
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, new)
    return text


class Prometheus:
    def __init__(self, address):
        self._address = address

    def get(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as reply:
                return json.load(reply)["data"]
        except urllib.error.HTTPError as refusal:
            raise AssertionError(f"{parameters}: {refusal.read().decode()}") from None

    def query(self, expression):
        return self.get("query", query=expression)["result"]

    def values(self, expression):
        return [float(series["value"][1]) for series in self.query(expression)]

    def check(self, expression, template=""):
        """Each selector must match a real series, and each label used must be on one."""
        self.query(expression)
        exposed = set()
        selectors = SELECTOR.findall(re.sub(r"\[\w+\]", "", GROUPING.sub("", expression)))
        assert selectors, expression
        for name, matchers in selectors:
            if name != "ALERTS":  # Prometheus's own, and absent while all is well
                found = self.query(name + matchers)
                assert found, f"nothing matches {name}{matchers}"
                labels = {label for series in found for label in series["metric"]}
                assert set(re.findall(r"(\w+)[=!~]+\"", matchers)) <= labels, f"unknown label in {matchers}"
                exposed |= labels
        used = set(re.findall(r"\w+", " ".join(GROUPING.findall(expression))))
        used |= set(re.findall(r"\{\{\s*(?:\$labels\.)?(\w+)", template))
        assert used <= exposed, f"unknown label in {expression} or {template}"


@pytest.fixture(scope="module")
def daemon(deploy, tool, broker, tmp_path_factory):
    config = tmp_path_factory.mktemp("daemon") / "driftline.toml"
    changes = {"kafka:9092": broker.address, 'host = "0.0.0.0"': "port = 0"}
    # The broker is shared with other tests.
    changes |= {f'"{topic}"': f'"compose-{topic}"' for topic in ("sensors", "prices")}
    config.write_text(replaced((deploy / "driftline.toml").read_text(), changes))
    with Daemon(config) as running:
        running.wait(lambda: running.logged("serving HTTP"))
        running.first_scrape = running.get("/metrics")[1]
        yield running


@pytest.fixture(scope="module")
def prometheus(deploy, tool, broker, daemon, tmp_path_factory):
    tool("prometheus", "--version")
    folder = tmp_path_factory.mktemp("prometheus")
    port = daemon.logged("serving HTTP")[0]["port"]
    changes = {"driftline:9464": f"127.0.0.1:{port}", "15s": "1s"}
    changes["rules.yml"] = str(deploy / "prometheus/rules.yml")
    (folder / "config.yml").write_text(replaced((deploy / "prometheus/prometheus.yml").read_text(), changes))
    command = ["prometheus", "--config.file=config.yml", "--storage.tsdb.path=data"]
    with (folder / "log").open("w") as log, contextlib.ExitStack() as cleanup:
        process = subprocess.Popen([*command, "--web.listen-address=127.0.0.1:0"], cwd=folder, stderr=log)
        cleanup.callback(process.wait)
        cleanup.callback(process.kill)
        feed(deploy, tool, broker)
        wait_for(lambda: "ready to receive" in (folder / "log").read_text() or process.poll() is not None)
        said = (folder / "log").read_text()
        assert process.poll() is None, said
        server = Prometheus(re.search(r'"Listening on" address=(\S+)', said)[1])
        daemon.wait_records(2 * KEYS * STEPS)
        wait_for(lambda: server.values("sum(driftline_records_in_total)") == [2 * KEYS * STEPS])
        wait_for(
            lambda: server.values("min(driftline_ready)") == [1] and server.query("driftline_lag_records")
        )
        yield server


def feed(deploy, tool, broker):
    services = yaml.safe_load((deploy / "compose/compose.yaml").read_text())["services"]
    for name in ("sensors", "prices"):
        *shell, script = services[name]["entrypoint"]
        changes = {"$$": "$", "100000": str(STEPS), "kafka:9092": broker.address}
        changes["/pace.py 20"] = f"'{deploy}/compose/pace.py' 5000"
        variables = services[name]["environment"]
        variables |= {"TOPIC": f"compose-{variables['TOPIC']}"}
        variables["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        tool(*shell, replaced(script, changes), env=os.environ | variables)


def test_prometheus_sees_every_record_accepted(prometheus):
    assert prometheus.values("driftline_records_out_total") == [KEYS * STEPS] * 2
    assert prometheus.values("sum(driftline_records_rejected_total)") == [0]
    assert prometheus.values("driftline_keys") == [KEYS] * 2
    assert prometheus.values("driftline_partitions") == [4, 4]


def test_metrics_follow_the_conventions_and_exist_from_the_start(prometheus, daemon, tool):
    def series(text):
        samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
        return {(s.name, *s.labels.items()) for s in samples}

    latest = daemon.get("/metrics")[1]
    tool("promtool", "check", "metrics", input=latest)
    # A worker cannot know its partitions before it is given them.
    assert {name for name, *_ in series(latest) - series(daemon.first_scrape)} == {"driftline_lag_records"}


def test_rules_name_real_series(prometheus):
    rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
    assert rules
    for rule in rules:
        prometheus.check(rule["query"], rule["annotations"]["summary"])


def test_the_dashboard_names_real_series(prometheus, deploy):
    dashboard = json.loads((deploy / "grafana/dashboard.json").read_text())
    targets = [
        target for panel in dashboard["panels"] if panel["type"] != "row" for target in panel["targets"]
    ]
    assert targets
    for target in targets:
        expression = target["expr"].replace("$pipeline", ".+").replace("$__rate_interval", "1m")
        prometheus.check(expression, target.get("legendFormat", ""))
    (variable,) = (each for each in dashboard["templating"]["list"] if each["type"] == "query")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    prometheus.check(f"sum by ({label}) ({metric})")


@pytest.mark.parametrize(
    ("expression", "legend", "complaint"),
    [
        ("sum(driftline_keys", "", "parse error"),
        ("driftline_keys / rate(driftline_record_in_total[1m])", "", "nothing matches"),
        ('driftline_filter_surprise_bucket{le="2.5"}', "", "nothing matches"),
        ('driftline_keys{topic!="x"}', "", "unknown label"),
        ("sum by (reason) (driftline_keys)", "", "unknown label"),
        ("driftline_keys", "{{partition}}", "unknown label"),
    ],
)
def test_wrong_queries_are_noticed(prometheus, expression, legend, complaint):
    with pytest.raises(AssertionError, match=complaint):
        prometheus.check(expression, legend)
