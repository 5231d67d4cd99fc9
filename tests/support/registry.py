"""A mock schema registry on loopback."""

import io
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro


def record(name="Reading", **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


def frame(number, body):
    return b"\0" + number.to_bytes(4) + body


class MockRegistry:
    def __init__(self, tls=None):
        self.schemas, self.subjects, self.asked = {}, {}, []
        self.failure = None  # a status and a body to answer everything with
        self.login = None  # the Authorization header to insist on
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, reply = registry._answer(self.path, self.headers.get("Authorization"), body)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(reply).encode())

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = HTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def add(self, schema, **more):
        entry = {"schema": json.dumps(schema), **more}
        number = next((n for n, each in self.schemas.items() if each == entry), len(self.schemas) + 1)
        self.schemas[number] = entry
        return number

    def write(self, schema, content):
        body = io.BytesIO()
        fastavro.schemaless_writer(body, schema, content)
        return frame(self.add(schema), body.getvalue())

    def read(self, raw):
        schema = json.loads(self.schemas[int.from_bytes(raw[1:5])]["schema"])
        return fastavro.schemaless_reader(io.BytesIO(raw[5:]), schema)

    def _answer(self, path, login, body):
        self.asked.append(path)
        if self.failure or login != self.login:
            return self.failure or (401, {"error_code": 401})
        match path.partition("?")[0].split("/")[1:]:
            case ["schemas", "ids", number]:
                found = self.schemas.get(int(number))
                return (200, found) if found else (404, {"error_code": 40403, "message": "Schema not found"})
            case ["subjects", subject, "versions"]:
                self.subjects[subject] = self.add(json.loads(json.loads(body)["schema"]))
                return 200, {"id": self.subjects[subject]}
            case ["subjects", subject, "versions", _]:
                return 200, self.schemas[self.subjects[subject]]
        return 404, {"error_code": 404}
