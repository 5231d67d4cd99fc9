"""Secrets and security settings in the config."""

import re
from pathlib import Path

import pytest

from driftline import ConfigError
from driftline.runtime.config.plan import load_config
from driftline_connectors.kafka.refusals import RefusedError
from support.commands import driftline
from support.secure import PASSWORD, write_certificates

PIPELINE = '[[pipeline]]\nname = "p"\nmodel = "level"\ninput = "-"\nconnector = "local"\n'
SASL = '[kafka.sasl]\nmechanism = "PLAIN"\nusername = "u"\n'
OAUTH = '[kafka.sasl]\nmechanism = "OAUTHBEARER"\nusername = "u"\npassword.file = "password"\n'
CLIENT = '[kafka.tls]\ncertificate = "client.pem"\n'
ON_KAFKA = '[[pipeline]]\nname = "p"\nmodel = "level"\ninput = "in"\n'


@pytest.fixture
def config(tmp_path):
    write_certificates(tmp_path)
    (tmp_path / "empty").write_text("\n")

    def write(text, pipeline=PIPELINE):
        (tmp_path / "c.toml").write_text(f"{text}\n{pipeline}")
        return tmp_path / "c.toml"

    return write


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SASL + 'password = "HUSH"', 'kafka.sasl.password: should be { env = "NAME" } or'),
        (SASL + "password = 918273645", "never the secret itself"),
        (SASL + 'password = ["HUSH"]', "never the secret itself"),
        (SASL + 'password.value = "HUSH"', "never the secret itself"),
        (SASL + 'password.env = "HUSH!"', "the name of a variable"),
        (SASL + "password = HUSH", "line 4"),
        (SASL + 'password = "HUSH', "line 4"),
        (SASL + 'pasword = "HUSH"', "kafka.sasl.pasword: unknown setting; did you mean 'password'"),
        (SASL, "PLAIN takes username and password"),
        (SASL + 'password.env = "DRIFTLINE_UNSET"', "the environment variable DRIFTLINE_UNSET is not set"),
        (SASL + 'password.file = "absent"', "absent: No such file"),
        (SASL + 'password.file = "empty"', "empty is empty"),
        ('[kafka.sasl]\nmechanism = "scram-sha512"', "did you mean 'SCRAM-SHA-512'"),
        ('[kafka.sasl]\nmechanism = "HUSH"', "choose from: PLAIN"),
        ('[kafka]\nsasl = "u:HUSH"', "should be a table"),
        ('[kafka]\nbrokers = "u:HUSH@host:1"', "should be addresses"),
        ('[[kafka]]\npassword = "HUSH"', "should be a table"),
        ('[[kafka.sasl]]\npassword = "HUSH"', "should be a table"),
        (OAUTH, "either token, or token_url"),
        (OAUTH + 'token_url = "https://u:HUSH@example.com"', "no password in it"),
        (OAUTH + 'token_url = "http://example.com"', "https://"),
        ('[kafka.tls]\ncertifcate = "x"', "did you mean 'certificate'"),
        ('[kafka.tls]\nca = "password"', "cannot load PEM certificates"),
        ('[kafka.tls]\nkey = "client.key"', "needs its certificate"),
        (CLIENT + 'key = "-----BEGIN HUSH"', "not its contents"),
        (CLIENT + 'key = "stranger.pem"', "matching pair"),
        (CLIENT + 'key = "locked.key"', "is encrypted; set key_password"),
        (CLIENT + 'key = "locked.key"\nkey_password.file = "wrong"', "key_password the right one"),
        ('[http]\ntoken = "HUSH"', "http.token: should be"),
        ('[[http]]\ntoken = "HUSH"', "should be a table"),
    ],
)
def test_mistakes_are_named_and_no_value_is_quoted(config, text, words):
    with pytest.raises(ConfigError) as refusal:
        load_config(config(text))
    message = str(refusal.value).replace(str(config(text).parent), "")
    assert words in message
    assert not re.search(f"HUSH|918273645|{PASSWORD}", message)


def test_a_secret_is_read_when_used_and_never_held(config, monkeypatch):
    monkeypatch.setenv("TOKEN", PASSWORD)
    path = config(f'http.token.env = "TOKEN"\n{SASL}password.file = "password"', ON_KAFKA)
    loaded = load_config(path)
    settings = loaded.plans[0].settings
    assert loaded.http.token.read() == settings.client_options()["sasl_plain_password"] == PASSWORD
    assert PASSWORD not in repr(loaded) + str(settings.model_dump())
    path.with_name("password").unlink()
    with pytest.raises(RefusedError, match="password: No such file"):  # which the daemon retries
        settings.client_options()


def test_commands_name_a_missing_variable(config):
    path = config(SASL + 'password.env = "DRIFTLINE_UNSET"', ON_KAFKA)
    for command in (["check"], ["tail", "t", "--config"]):
        (line,) = driftline(*command, path, status=2).stderr.splitlines()
        assert line.endswith("kafka.sasl.password: the environment variable DRIFTLINE_UNSET is not set")


def test_the_documented_tables_load(config, tmp_path, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    (tmp_path / "token").write_text("t")
    page = (Path(__file__).parents[2] / "docs/security.md").read_text()
    examples = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert examples
    for example in examples:
        assert load_config(config(example)).plans
