"""A backend that streams a long answer word by word. docs/guide.md explains it.

Usage: server.py [BROKER_URL] [PORT]
"""

import base64
import hashlib
import hmac
import json
import secrets
import sys
import threading
import time
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

BROKER = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:6001"
PORT = int(sys.argv[2]) if len(sys.argv) > 2 else 8000
SECRET = "app-secret"
WORDS = 5000
WORDS_AT_ONCE = 10
answers: set[str] = set()


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def make_token(channels: list[str]) -> str:
    claims = {"exp": int(time.time()) + 600, "channels": channels}
    signed = ".".join(encode(json.dumps(part).encode()) for part in [{"alg": "HS256"}, claims])
    return f"{signed}.{encode(hmac.digest(SECRET.encode(), signed.encode(), hashlib.sha256))}"


def publish(events: list[dict[str, str]]) -> None:
    body = json.dumps({"batch": events}).encode()
    headers = {"Authorization": f"Bearer {SECRET}"}
    request = urllib.request.Request(f"{BROKER}/apps/app-id/events/batch", body, headers)
    urllib.request.urlopen(request, timeout=10).close()


def stream_answer(channel: str) -> None:
    """Numbered words stand in for a language model, and show at a glance if one is missing."""
    for first in range(0, WORDS, WORDS_AT_ONCE):
        numbers = range(first, first + WORDS_AT_ONCE)
        publish([{"channel": channel, "event": "word", "data": f"word{n} "} for n in numbers])
        time.sleep(0.01)
    publish([{"channel": channel, "event": "done", "data": ""}])


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        page = Path(__file__).with_name("index.html").read_text()
        self.respond("text/html; charset=utf-8", page.replace("BROKER_URL", BROKER))

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/parkd/auth":
            # A real backend checks here that the answers belong to the user who is signed in.
            allowed = [name for name in json.loads(body)["channels"] if name in answers]
            self.respond("application/json", json.dumps({"token": make_token(allowed)}))
        elif self.path == "/ask":
            channel = f"private-answer-{secrets.token_hex(16)}"
            answers.add(channel)
            threading.Thread(target=stream_answer, args=[channel], daemon=True).start()
            self.respond("application/json", json.dumps({"channel": channel}))
        else:
            self.send_error(404)

    def respond(self, content_type: str, body: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(body.encode())


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
    print(f"Open http://127.0.0.1:{server.server_port}/", flush=True)
    server.serve_forever()
