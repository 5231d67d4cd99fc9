import pytest

from driftline import ConfigError
from driftline.runtime.config.plan import load_config

MINIMAL = """
[kafka]
brokers = "localhost:9092"

[[pipeline]]
name = "stocks"
model = "volatility"
input = "prices"
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_minimal_config_however_it_was_saved(tmp_path, encoding):
    (plan,) = load(tmp_path, MINIMAL.replace("\n", "\r\n"), encoding).plans
    assert (plan.model.name, plan.settings.brokers, list(plan.rules)) == (
        "volatility",
        ["localhost:9092"],
        ["high_volatility"],
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("brokers", "broker", "kafka.broker: unknown setting; did you mean 'brokers'"),
        ("9092", "99999", "kafka.brokers: should be addresses"),
        ("[kafka]", "[kafak]", "kafak: unknown table; did you mean 'kafka'"),
        ("volatility", "volatilty", "no model 'volatilty'; did you mean 'volatility'"),
        ("input", "inptu", "pipeline[stocks].inptu: unknown setting; did you mean 'input'"),
        ('"prices"', '"prices"\nformat = "jsno"', "format: 'jsno' is not allowed; did you mean 'json'"),
        (
            '"prices"',
            '"prices"\nparams.partciles = 9',
            "params.partciles: unknown setting; did you mean 'particles'",
        ),
        (
            '"prices"',
            '"prices"\nparams.persistence = 1.5',
            "persistence: should be less than or equal to 0.999, not 1.5",
        ),
        ('"prices"', '"prices"\nparams.step = 5', "step: should be a duration"),
        ('"prices"', '"prices"\nmap.prize = "close"', "no input 'prize'; did you mean 'price'"),
        ('"prices"', '"prices"\ntimezone = "Mars/Olympus"', "timezone: should be a time zone"),
        ('"prices"', '"prices"\nestimates = "prices"', "the topic 'prices' is used for two things"),
        ('"prices"', '"prices"\nconnector = "local"', "there is no file"),
        ('"prices"', '"data/prices.csv"', "is not a topic name"),
        ('"prices"', "prices", "line 8"),
        ("[[pipeline]]", "[pipeline]", "two pairs of brackets"),
        (
            '"prices"',
            '"a"\n[[pipeline]]\nname = "stocks"\nmodel = "level"\ninput = "b"',
            "'stocks' is also used",
        ),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, words):
    with pytest.raises(ConfigError) as refusal:
        load(tmp_path, MINIMAL.replace(old, new))
    assert words in str(refusal.value)
