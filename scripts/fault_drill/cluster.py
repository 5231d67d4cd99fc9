"""A broker that can crash, with a second listener that is reached only through a proxy."""

from pathlib import Path

from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from driftline_connectors.kafka.broker import Broker, free_port
from scripts.fault_drill.proxy import Proxy


class ProxiedBroker(Broker):
    """Workers connect to `proxy.address`. The feed and the verifier use `address`, which is direct."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._hidden_port = free_port()
        self.proxy = Proxy(self._hidden_port)

    def crash(self) -> None:
        assert self._process is not None
        self._process.kill()
        self._process.wait()

    def _properties(self) -> dict[str, object]:
        usual = super()._properties()
        return usual | {
            "listeners": f"{usual['listeners']},PROXIED://127.0.0.1:{self._hidden_port}",
            "advertised.listeners": f"{usual['advertised.listeners']},PROXIED://{self.proxy.address}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,PROXIED:PLAINTEXT",
            # After a crash, the broker may not register again until its old session has run out.
            "broker.session.timeout.ms": 4000,
            "broker.heartbeat.interval.ms": 500,
        }


def create_topics(address: str, names: list[str], partitions: int) -> None:
    admin = AdminClient({"bootstrap.servers": address, "log_level": 3})
    for created in admin.create_topics([NewTopic(name, partitions, 1) for name in names]).values():
        created.result(60)
