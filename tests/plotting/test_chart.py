import json

import pytest

from driftline.declare import Input, Model, Output, Panel
from driftline.declare.chart import describe_chart
from driftline.errors import ConfigError
from driftline.models.general.level import Level
from support.examples import EXAMPLES


def outline(model):
    return [[(each["role"], each["column"]) for each in panel["series"]] for panel in describe_chart(model)]


@pytest.mark.parametrize("model", EXAMPLES.values(), ids=EXAMPLES)
def test_every_chart_is_json_with_readings_and_a_band(model):
    series = [each for panel in json.loads(json.dumps(describe_chart(model))) for each in panel["series"]]
    assert any(each["role"] == "reading" for each in series)
    assert any(each["role"] in ("estimate", "forecast") and (each["sd"] or each["low"]) for each in series)


def test_a_chart_is_guessed_from_names_and_units():
    class Tank(Level):
        chart = Model.chart

        def inputs(self):
            return (Input("gauge", "", "m"),)

        def outputs(self):
            units = {"depth": "m", "depth_sd": "m", "flow": "l/s", "flow_sd": "l/s", "p_leak": "", "ess": ""}
            return tuple(Output(name, "", unit) for name, unit in units.items())

    assert outline(Tank()) == [
        [("reading", "gauge"), ("estimate", "depth")],
        [("estimate", "flow")],
        [("probability", "p_leak")],
    ]
    assert [panel["unit"] for panel in describe_chart(Tank())] == ["m", "l/s", ""]


def test_a_misspelt_column_is_named():
    class Misspelt(Level):
        def chart(self):
            return [Panel("Level", estimates=["levl"])]

    with pytest.raises(ConfigError, match="levl"):
        describe_chart(Misspelt())
