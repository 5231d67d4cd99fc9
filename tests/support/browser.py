"""Headless Chromium, driven over its DevTools pipe. It can reach only 127.0.0.1."""

import base64
import itertools
import json
import os
import select
import shutil
import signal
import subprocess

from support.commands import wait_for

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
]
# Chromium takes commands on descriptor 3, and answers on 4.
THROUGH_PIPES = ["sh", "-c", 'exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1']


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


class Browser:
    """One page. It answers a request for a password with `password`, as a person would."""

    def __init__(self, profile):
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        command = [*THROUGH_PIPES, find_chromium(), *FLAGS, *as_root, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, start_new_session=True
        )
        self._ids, self._unread, self._session = itertools.count(1), b"", {}
        self.password, self.prompts, self.requests, self.errors = None, 0, [], []

    def __enter__(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Runtime.enable")
        self.call("Log.enable")
        self.call("Fetch.enable", handleAuthRequests=True)
        return self

    def __exit__(self, *_):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()

    def call(self, method, **params):
        number = self._send(method, **params)
        while (message := self._receive()).get("id") != number:
            self._note(message.get("method"), message.get("params"))
        assert "error" not in message, message
        return message["result"]

    def evaluate(self, script):
        reply = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def texts(self, selector):
        return self.evaluate(
            f"[...document.querySelectorAll({json.dumps(selector)})].map(e => e.textContent)"
        )

    def wait_texts(self, selector, expected):
        try:
            wait_for(lambda: self.texts(selector) == expected, 30)
        finally:
            assert self.texts(selector) == expected, (self.errors, self.texts("#connection"))

    def click(self, selector):
        x, y = self.evaluate(
            f"(e => (e.scrollIntoView(), e = e.getBoundingClientRect(), [e.x + 9, e.y + 9]))"
            f"(document.querySelector({json.dumps(selector)}))"
        )
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def resize(self, width, height):
        self.call(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=False,
        )

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def _send(self, method, **params):
        message = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        return message["id"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 120)[0], "Chromium does not answer"
            more = self._process.stdout.read(2**20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def _note(self, event, params):
        if event == "Fetch.requestPaused":
            self.requests.append(params["request"]["url"])
            self._send("Fetch.continueRequest", requestId=params["requestId"])
        elif event == "Fetch.authRequired":
            self.prompts += 1
            given = {"response": "ProvideCredentials", "username": "", "password": self.password}
            answer = given if self.password else {"response": "CancelAuth"}
            self._send("Fetch.continueWithAuth", requestId=params["requestId"], authChallengeResponse=answer)
        elif event == "Runtime.exceptionThrown":
            self.errors.append(params["exceptionDetails"])
        elif event == "Log.entryAdded" and params["entry"]["source"] in (
            "security",
            "javascript",
            "rendering",
        ):
            self.errors.append(params["entry"])
