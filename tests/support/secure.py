"""Certificates made on the spot, and a broker with a listener for each way of connecting."""

import base64
import json
import time

import trustme
from confluent_kafka import admin
from cryptography.hazmat.primitives import serialization

from driftline_connectors.kafka.broker import Broker, free_port

PASSWORD = "correct-horse-7f3a"
LISTENERS = {"TLS": "SSL", "MUTUAL": "SSL", "LOGIN": "SASL_SSL", "CLEAR": "SASL_PLAINTEXT"}
SUPER_USERS = ("ANONYMOUS", "CN=client", "admin")


def write_certificates(folder):
    """ca.pem signs broker.pem (for 127.0.0.1 only) and client.pem; other-ca.pem signs stranger.pem."""
    ca, other = trustme.CA(), trustme.CA()
    ca.cert_pem.write_to_path(folder / "ca.pem")
    other.cert_pem.write_to_path(folder / "other-ca.pem")

    def key_of(leaf, encryption):
        key = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None)
        return key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)

    broker, client = ca.issue_cert("127.0.0.1"), ca.issue_cert("client.test", common_name="client")
    chain = broker.cert_chain_pems[0].bytes()
    (folder / "broker.pem").write_bytes(key_of(broker, serialization.NoEncryption()) + chain)
    client.cert_chain_pems[0].write_to_path(folder / "client.pem")
    client.private_key_pem.write_to_path(folder / "client.key")
    locked = key_of(client, serialization.BestAvailableEncryption(PASSWORD.encode()))
    (folder / "locked.key").write_bytes(locked)
    other.issue_cert("client.test").private_key_and_cert_chain_pem.write_to_path(folder / "stranger.pem")
    (folder / "password").write_text(f"{PASSWORD}\n")
    (folder / "wrong").write_text(f"not-{PASSWORD}\n")


def unsigned_token(seconds=3600):
    """What Kafka's unsecured validator takes."""
    now = int(time.time())
    parts = {"alg": "none"}, {"sub": "admin", "iat": now - 7200, "exp": now + seconds}
    return "".join(base64.urlsafe_b64encode(json.dumps(x).encode()).decode().rstrip("=") + "." for x in parts)


class SecureBroker(Broker):
    """`address` is plain text with every right, for setting up. `admin` has every right, `worker` none."""

    def __init__(self, folder):
        write_certificates(folder)
        ports = set()
        while len(ports) < len(LISTENERS) + 2:
            ports.add(free_port())
        port, controller = ports.pop(), f"127.0.0.1:{ports.pop()}"
        self.at = {name: f"127.0.0.1:{ports.pop()}" for name in LISTENERS} | {
            "PLAINTEXT": f"127.0.0.1:{port}"
        }
        listeners = ",".join(f"{name}://{address}" for name, address in self.at.items())
        protocols = LISTENERS | {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"}
        security = "org.apache.kafka.common.security"
        plain = (
            f'{security}.plain.PlainLoginModule required user_admin="{PASSWORD}" user_worker="{PASSWORD}";'
        )
        scram = f"{security}.scram.ScramLoginModule required;"
        oauth = f'{security}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="x";'
        properties = {
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "num.network.threads": 1,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "broker.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": folder / "ca.pem",
            "ssl.principal.mapping.rules": "RULE:^.*(CN=client).*$/$1/,DEFAULT",
            "listener.name.mutual.ssl.client.auth": "required",
            "listener.name.login.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            "listener.name.login.plain.sasl.jaas.config": plain,
            "listener.name.login.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.login.scram-sha-512.sasl.jaas.config": scram,
            "listener.name.login.oauthbearer.sasl.jaas.config": oauth,
            "listener.name.clear.sasl.enabled.mechanisms": "SCRAM-SHA-256",
            "listener.name.clear.scram-sha-256.sasl.jaas.config": scram,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": ";".join(f"User:{name}" for name in SUPER_USERS),
        }
        super().__init__(folder, port, properties=properties)

    def start(self):
        super().start()
        self.admin = admin.AdminClient({"bootstrap.servers": self.address})
        for mechanism in (admin.ScramMechanism.SCRAM_SHA_256, admin.ScramMechanism.SCRAM_SHA_512):
            kind = admin.ScramCredentialInfo(mechanism, 4096)
            users = [
                admin.UserScramCredentialUpsertion(x, kind, PASSWORD.encode()) for x in ("admin", "worker")
            ]
            _finish(self.admin.alter_user_scram_credentials(users))
        # A broker applies its metadata in order, so once it lists this topic it knows the users.
        self.create("ready")

    def stop(self):
        self.admin = None
        super().stop()

    def create(self, topic):
        _finish(self.admin.create_topics([admin.NewTopic(topic, 1)]))
        deadline = time.monotonic() + 60
        while topic not in self.admin.list_topics(timeout=30).topics:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    def allow(self, resource, name, *operations, prefixed=False):
        pattern = admin.ResourcePatternType["PREFIXED" if prefixed else "LITERAL"]
        on, allowed = (admin.ResourceType[resource], name, pattern), admin.AclPermissionType.ALLOW
        rights = [
            admin.AclBinding(*on, "User:worker", "*", admin.AclOperation[x], allowed) for x in operations
        ]
        _finish(self.admin.create_acls(rights))


def _finish(futures):
    for future in futures.values():
        future.result(60)
