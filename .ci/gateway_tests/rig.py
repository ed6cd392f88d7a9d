"""The real binary as a gateway or a server."""

import json
import os
import re
import signal
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPResponse
from typing import Any

import openai
from deployment import ANY_PORT, PATIENCE_SECONDS, Process, get, running, wait_for
from specification import conforms

BINARY = os.environ["BINARY"]
COMPLETIONS, CHAT = "/v1/completions", "/v1/chat/completions"
REQUESTS, STOCKED = "post_gateway_requests", "post_gateway_stocked"
CANCELLED = 'post_gateway_generations_total{outcome="cancelled"}'


class Service:
    def __init__(self, process: Process) -> None:
        self.process = process
        self.address = process.logged(r"listening on (\S+)\n")[1]
        self.monitor = process.logged(r"metrics on (\S+)\n")[1]

    def metric(self, series: str) -> float:
        text = get(self.monitor, "/metrics")
        found = re.search(f"^{re.escape(series)} (.*)$", text, re.MULTILINE)
        assert found, text
        return float(found[1])

    def wait_for(self, series: str, value: float) -> None:
        wait_for(f"{series} to be {value}", lambda: self.metric(series) == value)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        self.process.child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.child.send_signal(signal.SIGCONT)

    def client(self, key: str = "any") -> openai.OpenAI:
        return openai.OpenAI(
            base_url=f"http://{self.address}/v1",
            api_key=key,
            max_retries=0,
            http_client=openai.DefaultHttpxClient(trust_env=False),
        )

    def send(self, path: str, body: object, **headers: str) -> HTTPConnection:
        """Sends a request, and leaves it open. Bytes go as they are."""
        connection = HTTPConnection(self.address, timeout=PATIENCE_SECONDS)
        data = body if isinstance(body, bytes | None) else json.dumps(body)
        connection.request("GET" if body is None else "POST", path, data, headers)
        return connection

    def refusal(self, path: str, body: object, **headers: str) -> tuple[int, Any]:
        with closing(self.send(path, body, **headers)) as connection:
            response = connection.getresponse()
            reply = json.load(response)
        conforms("ErrorResponse", reply)
        return response.status, reply["error"]


Pair = tuple[Service, Service]


def events(response: HTTPResponse) -> Iterator[Any]:
    """A stream's chunks, up to its `[DONE]`."""
    for line in response:
        if line == b"data: [DONE]\n":
            return
        if line.startswith(b"data: "):
            yield json.loads(line[6:])
    raise AssertionError("the stream had no [DONE]")


@contextmanager
def start(role: str, *flags: str, listen: str = ANY_PORT) -> Iterator[Service]:
    ports = ["--listen", listen, "--metrics-listen", ANY_PORT]
    with running([BINARY, "--role", role, *ports, *flags]) as process:
        yield Service(process)
