"""The published JSON Schemas, held against real configs and real output."""

import json
import re
import runpy
import time
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from driftline import ConfigError
from driftline.cli.main import app
from driftline.cli.reference import describe_settings
from driftline.models import model_class, model_names
from driftline.runtime.config.plan import PipelineConfig, parse_config
from support.tasks import Partition

ROOT = Path(__file__).parents[2]
PIPELINE = {"name": "p", "model": "level", "input": "t"}


def printed(*arguments):
    return Draft202012Validator(json.loads(CliRunner().invoke(app, ["schema", *arguments]).stdout))


def published(name):
    return Draft202012Validator(json.loads((ROOT / f"docs/schemas/{name}.json").read_text()))


def test_the_published_schemas_are_current_and_well_formed():
    for path, text in runpy.run_path(str(ROOT / "scripts/reference.py"))["schemas"]().items():
        current = path.read_text() == text
        assert current, "run `python scripts/reference.py`"
        Draft202012Validator.check_schema(json.loads(text))


def test_the_documented_configs_and_every_models_examples_fit():
    pages = [page.read_text() for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md"))]
    blocks = [block for page in pages for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    configs = [tomllib.loads(text) for text in (*blocks, (ROOT / "deploy/driftline.toml").read_text())]
    assert len(configs) > 5
    for name in model_names():
        for params in json.loads(json.dumps(model_class(name).examples)):
            configs.append({"pipeline": [PIPELINE | {"model": name, "params": params}]})
    schema = published("config")
    for config in configs:
        schema.validate({"pipeline": [PIPELINE]} | config)


@pytest.mark.parametrize(
    ("pipeline", "tables"),
    [
        ({"modle": "level"}, {}),
        ({"model": "levels"}, {}),
        ({"format": "xml"}, {}),
        ({"silent_after": "5 parsecs"}, {}),
        ({"params": {"obs_var": -1}}, {}),
        ({"params": {"particles": 10}}, {}),
        ({"rules": {"outlier": {"cooldown": "soon"}}}, {}),
        ({}, {"http": {"port": 70_000}}),
        ({}, {"http": {"token": "the-secret-itself"}}),
        ({}, {"kafka": {"schema_registry": {"username": "u"}}}),
        ({}, {"kafak": {}}),
    ],
    ids=str,
)
def test_a_wrong_config_is_refused_by_the_schema_as_by_the_daemon(pipeline, tables):
    right = {"kafka": {"brokers": "a:1,b:2", "tls": True}, "pipeline": [PIPELINE]}
    wrong, schema = right | tables | {"pipeline": [PIPELINE | pipeline]}, published("config")
    assert schema.is_valid(right)
    assert not schema.is_valid(wrong)
    with pytest.raises(ConfigError):
        parse_config(wrong, Path())


def test_real_estimates_and_alerts_fit_and_spoilt_ones_do_not():
    rules = {"big": {"output": "level", "above": 0, "warmup": 0}}
    partition = Partition(rules=rules, silent_after="1s")
    partition.send(*(("a", {"value": i % 3 + 1.0}) for i in range(9)), ("b", {"time": 1.5, "value": 1}))
    partition.send(("a", {"driftline": "reset"})).tick(time.time() + 9).send(("b", {"time": 2, "value": 2}))
    assert len({(alert["type"], alert["state"]) for alert in partition.alerts}) == 4
    for name, messages in (("estimates", partition.estimates), ("alerts", partition.alerts)):
        for schema in (published(name), printed(name, "level")):
            for message in messages:
                schema.validate(message)
            assert not schema.is_valid(messages[0] | {"time": None})
            assert not schema.is_valid({field: x for field, x in messages[0].items() if field != "key"})
    assert list(printed("estimates", "level").schema["properties"]) == list(partition.estimates[0])
    assert not printed("estimates", "level").is_valid(partition.estimates[0] | {"level": "high"})
    assert not published("alerts").is_valid(partition.alerts[0] | {"state": "open"})


def test_the_reference_gives_whole_limits_and_the_values_of_optional_choices():
    ranges = {name: limits for name, _, limits, _ in describe_settings(PipelineConfig, "Setting")[1]}
    assert ranges["max_record_bytes"] == "≥ 64, ≤ 1048576"
    assert ranges["date_order"] == "dmy, mdy, ymd"


def test_the_config_may_name_a_model_in_a_file():
    schema = printed("config")
    for model, valid in (("mine/counts.py:Counts", True), ("counts.py", False), ("Counts", False)):
        assert schema.is_valid({"pipeline": [PIPELINE | {"model": model}]}) == valid
