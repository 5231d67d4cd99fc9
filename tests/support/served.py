"""The daemon on a thread of the test's own process, and a client for its HTTP."""

import asyncio
import json
import threading
import urllib.error
import urllib.parse
import urllib.request

from driftline.runtime.config.plan import load_config
from driftline.service.daemon import Daemon
from support.commands import wait_for


def posts_config(folder, more="", http=""):
    path = folder / "driftline.toml"
    path.write_text(
        f'[http]\nport = 0\n{http}\n[[pipeline]]\nname = "p"\nmodel = "level"\ninput = "http"\n'
        f"params = {{ obs_var = 1.0, level_var = 0.1 }}\n{more}\n"
    )
    return path


class Client:
    def __init__(self, address, headers=None):
        self.address, self.headers = address, headers or {}

    def request(self, path, body=None, headers=None):
        """The reply, whatever its status."""
        request = urllib.request.Request(self.address + path, body, self.headers | (headers or {}))
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60)
        except urllib.error.HTTPError as refusal:
            return refusal

    def ask(self, what, body=None, headers=None, **query):
        with self.request(
            f"api/v1/pipelines/p/{what}?{urllib.parse.urlencode(query)}", body, headers
        ) as reply:
            return reply.status, json.load(reply)

    def get(self, what, **query):
        status, body = self.ask(what, **query)
        assert status == 200, body
        return body

    def post(self, body, kind="application/json", headers=None, **query):
        raw = body if isinstance(body, bytes) else json.dumps(body).encode()
        return self.ask("observations", raw, {"Content-Type": kind} | (headers or {}), **query)


class Served(Client):
    def __init__(self, config, headers=None):
        super().__init__(None, headers)
        self._daemon, self._loop = Daemon(load_config(config)), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[self._daemon.run()])
        self.host = self._daemon.hosts[0]

    def __enter__(self):
        self._thread.start()
        wait_for(lambda: self.host.ready or not self._thread.is_alive())
        assert self.host.ready
        self.address = self._daemon.address
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._daemon.stopping.set)
        self._thread.join()
        self._loop.close()
