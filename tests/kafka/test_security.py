"""TLS, SASL and access rights, on a real broker."""

import asyncio
import base64
import os
import tomllib

import pytest
from aiohttp import test_utils, web

from driftline.errors import DriftlineError
from driftline_connectors.kafka import tools
from driftline_connectors.kafka.broker import missing_tools
from driftline_connectors.kafka.clients import explained, open_admin
from driftline_connectors.kafka.settings import KafkaSettings
from support.commands import Daemon, by_key, driftline, json_lines
from support.kafka import read
from support.secure import PASSWORD, SecureBroker, unsigned_token

pytestmark = pytest.mark.xdist_group("secure")

TLS = 'tls.ca = "ca.pem"\n'
MUTUAL = TLS + 'tls.certificate = "client.pem"\n'
OAUTH = TLS + 'sasl.mechanism = "OAUTHBEARER"\n'


def login(mechanism, password="password", user="admin"):
    return f'sasl = {{ mechanism = "{mechanism}", username = "{user}", password.file = "{password}" }}\n'


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    if problem := missing_tools():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(problem)
    with SecureBroker(tmp_path_factory.mktemp("secure")) as running:
        (running.folder / "token").write_text(unsigned_token())
        (running.folder / "expired").write_text(unsigned_token(-3600))
        yield running


def settings_for(secure, listener, table):
    return KafkaSettings.parse(
        {"brokers": secure.at[listener]} | tomllib.loads(table), "kafka", secure.folder
    )


def config_for(secure, topic, table, name=None):
    path = secure.folder / f"{name or topic}.toml"
    path.write_text(
        f'http.port = 0\ndaemon.log_level = "{"info" if name else "debug"}"\n'
        f'[kafka]\nbrokers = "{secure.at["LOGIN"]}"\n{table}'
        f'[[pipeline]]\nname = "{topic}"\nmodel = "level"\ninput = "{topic}"\n'
    )
    return path


async def round_trip(settings, topic):
    await tools.produce(settings, topic, 1, iter([[(b"key", b"value")]]))
    return [x.value async for batch in tools.consume(settings, topic, True, False) for x in batch]


@pytest.mark.parametrize(
    ("listener", "table"),
    [
        ("TLS", TLS),
        ("MUTUAL", MUTUAL + 'tls.key = "client.key"'),
        ("MUTUAL", MUTUAL + 'tls.key = "locked.key"\ntls.key_password.file = "password"'),
        ("LOGIN", TLS + login("PLAIN")),
        ("LOGIN", TLS + login("SCRAM-SHA-256")),
        ("LOGIN", TLS + login("SCRAM-SHA-512")),
        ("LOGIN", OAUTH + 'sasl.token.file = "token"'),
        ("CLEAR", login("SCRAM-SHA-256")),
    ],
    ids=["tls", "mutual", "encrypted-key", "plain", "scram-256", "scram-512", "oauth", "scram-without-tls"],
)
def test_each_way_of_connecting(secure, topic, listener, table):
    assert asyncio.run(round_trip(settings_for(secure, listener, table), topic)) == [b"value"]


REFUSALS = [
    ("LOGIN", TLS + login("PLAIN", "wrong"), "rejected the username or password for PLAIN"),
    ("LOGIN", TLS + login("SCRAM-SHA-512", "wrong"), "rejected the username or password for SCRAM"),
    ("LOGIN", OAUTH + 'sasl.token.file = "expired"', "rejected the token"),
    ("LOGIN", OAUTH + 'sasl.token.file = "wrong"', "rejected the token; check"),
    ("LOGIN", TLS, "without a login"),
    ("CLEAR", login("PLAIN"), "does not offer PLAIN"),
    ("TLS", TLS + login("PLAIN"), "takes no SASL login"),
    ("TLS", 'tls.ca = "other-ca.pem"', "certificate is not trusted"),
    ("TLS", "tls = true", "is not trusted"),
    ("TLS", "", "expects TLS"),
    ("MUTUAL", "", "port expects TLS"),
    ("PLAINTEXT", TLS, "did not answer in TLS"),
    ("MUTUAL", TLS, "without a client certificate"),
    ("MUTUAL", TLS + 'tls.certificate = "stranger.pem"', "untrusted client certificate"),
    ("LOGIN", TLS + login("PLAIN", user="worker"), "access to the topic 'forbidden' is denied"),
]


@pytest.mark.parametrize(("listener", "table", "words"), REFUSALS, ids=[each[2] for each in REFUSALS])
def test_a_refusal_names_its_cause(secure, listener, table, words):
    with pytest.raises(DriftlineError, match=words) as refusal:
        asyncio.run(round_trip(settings_for(secure, listener, table), "forbidden"))
    assert PASSWORD not in str(refusal.value)


def test_the_host_name_is_checked(secure, topic):
    by_name = f'brokers = "{secure.at["TLS"].replace("127.0.0.1", "localhost")}"'
    with pytest.raises(DriftlineError, match="Hostname mismatch"):
        asyncio.run(round_trip(settings_for(secure, "TLS", TLS + by_name), topic))


def test_a_running_client_reads_its_token_for_each_connection(secure, topic):
    (token := secure.folder / topic).write_text(unsigned_token())
    settings = settings_for(secure, "LOGIN", OAUTH + f'sasl.token.file = "{topic}"')

    async def rotate():
        async with open_admin(settings) as admin:
            token.write_text(unsigned_token(-3600))
            assert not await admin._client.ready(1)
            token.write_text(unsigned_token())
            assert "ready" in await admin.list_topics()

    asyncio.run(rotate())


def test_client_credentials_are_exchanged_for_a_token_that_is_reused(secure, topic):
    grants, lifetime = [], [0]

    async def grant(request):
        if (
            request.headers["Authorization"]
            != f"Basic {base64.b64encode(f'app:{PASSWORD}'.encode()).decode()}"
        ):
            return web.Response(status=401, text=f"not-{PASSWORD}")
        grants.append(dict(await request.post()))
        return web.json_response({"access_token": unsigned_token(), "expires_in": lifetime[0]})

    async def connect(url, password):
        table = f'sasl.token_url = "{url}"\nsasl.scope = "kafka"\nsasl.username = "app"\n'
        settings = settings_for(secure, "LOGIN", f'{OAUTH}{table}sasl.password.file = "{password}"')
        before = len(grants)
        with explained(settings):
            async with open_admin(settings) as admin:
                assert "ready" in await admin.list_topics()
        return len(grants) - before

    async def run():
        app = web.Application()
        app.router.add_post("/token", grant)
        async with test_utils.TestServer(app, host="127.0.0.1") as server:
            url = server.make_url("/token")
            assert await connect(url, "password") >= 2  # each has expired by the next connection
            lifetime[0] = 3600
            assert [await connect(url, "password") for _ in range(2)] == [1, 0]
            with pytest.raises(DriftlineError, match=r"OAuth server .* answered 401") as refusal:
                await connect(url, "wrong")
            assert PASSWORD not in str(refusal.value)

    asyncio.run(run())
    assert grants[0] == {"grant_type": "client_credentials", "scope": "kafka"}


def test_a_wrong_password_is_one_line_and_no_secret_is_logged_at_debug(secure, topic):
    secure.create(topic)
    (password := secure.folder / topic).write_text(f"not-{PASSWORD}")
    config = config_for(secure, topic, TLS + login("PLAIN", topic))
    with Daemon(config) as daemon:
        daemon.wait(lambda: daemon.logged("rejected the username or password"))
        (line,) = driftline("state", "list", config, status=1).stderr.splitlines()
        assert "rejected the username or password" in line
        (fresh := password.with_suffix(".new")).write_text(PASSWORD)
        fresh.replace(password)
        daemon.wait_ready()
        assert daemon.logged("Authenticated as admin")  # the client's own logs are on
        assert not daemon.logged("cannot reach Kafka")
        assert PASSWORD not in str(daemon.logs()) + line


def test_a_pipeline_over_sasl_ssl_names_each_missing_right_until_it_has_them_all(secure, topic):
    feed = driftline("simulate", "level", "--keys", 4, "--steps", 50).stdout
    expected = by_key(json_lines(driftline("filter", "level", "-", input=feed).stdout))
    everything = config_for(secure, topic, TLS + login("SCRAM-SHA-256"), "admin")
    config = config_for(secure, topic, TLS + login("SCRAM-SHA-512", user="worker"), "worker")
    driftline("produce", topic, "-", "--config", everything, "--partitions", 1, input=feed)
    with Daemon(config) as daemon:

        def denied(what):
            return daemon.wait(lambda: [x for x in daemon.logs() if f"access to the {what}" in str(x)])

        denied(f"topic '{topic}', '{topic}.alerts'")
        assert "is denied" in driftline("state", "list", config, status=1).stderr
        secure.allow("TOPIC", f"{topic}.", "CREATE", "DESCRIBE", prefixed=True)  # Write implies Describe
        denied(f"topic '{topic}' is")
        secure.allow("TOPIC", topic, "READ")
        denied(f"topic '{topic}.estimates' is")
        secure.allow("TOPIC", f"{topic}.", "DESCRIBE_CONFIGS", prefixed=True)
        denied(f"group 'driftline.{topic}'")
        (line,) = driftline(
            "tail", f"{topic}.state", "--config", everything, "--brokers", secure.at["TLS"], status=1
        ).stderr.splitlines()
        assert "takes no SASL login" in line
        assert not daemon.logged("connected to Kafka")  # nor, then, the same warning at each retry
        secure.allow("GROUP", f"driftline.{topic}", "READ")
        denied(f"transactional id 'driftline.{topic}.0'")
        secure.allow("TRANSACTIONAL_ID", f"driftline.{topic}.", "WRITE", prefixed=True)
        secure.allow("TOPIC", f"{topic}.state", "READ")
        daemon.wait(lambda: [x for x in daemon.logged("interrupted") if f"{topic}.estimates" in x["error"]])
        assert daemon.metric("records_in_total") == 0
        secure.allow("TOPIC", f"{topic}.", "WRITE", prefixed=True)
        daemon.wait_records(200)
        daemon.wait_ready()
        assert daemon.stop() == 0
    assert by_key(read(secure, f"{topic}.estimates", 200)) == expected
    assert (
        by_key(json_lines(driftline("tail", f"{topic}.estimates", "--config", everything).stdout)) == expected
    )
    assert len(json_lines(driftline("state", "list", config).stdout)) == 4
