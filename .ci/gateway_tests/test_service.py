"""Queueing, hang-ups, restarts and signals. A frozen server stands in for a slow one."""

from typing import Any

import openai
import pytest
from rig import CANCELLED, COMPLETIONS, REQUESTS, STOCKED, Pair, Service, events, start
from scripted import CONTEXT, ENDLESS, PROMPT, TEXT

SHORT: Any = {"model": "m", "prompt": PROMPT, "max_tokens": 3, "temperature": 0}
LONG = SHORT | {"prompt": ENDLESS, "max_tokens": CONTEXT}
STREAM: Any = {"stream": True}


def works(gateway: Service) -> bool:
    return bool(gateway.client().completions.create(**SHORT).choices[0].text == " Hi")


def test_streams_are_kept_alive_and_the_queue_is_bounded(pair: Pair) -> None:
    server, gateway = pair
    with server.frozen():
        streams = []
        for _ in range(2):
            streams.append(gateway.send(COMPLETIONS, SHORT | STREAM).getresponse())
            while streams[-1].readline() != b": keep-alive\n":
                assert not streams[-1].isclosed()
        with pytest.raises(openai.RateLimitError) as caught:
            works(gateway)
        assert caught.value.response.headers["Retry-After"]
    for stream in streams:
        assert "".join(one["choices"][0]["text"] for one in events(stream)) == " Hi"
    gateway.wait_for(STOCKED, 1)
    assert server.metric("post_admissions_total") == 1


@pytest.mark.parametrize("stream", [False, True])
def test_a_caller_that_hangs_up_cancels_its_work(pair: Pair, stream: bool) -> None:
    server, gateway = pair
    with server.frozen():
        callers = []
        for count in [1, 2]:
            body = LONG | {"prompt": "a", "stream": stream}
            callers.append(gateway.send(COMPLETIONS, body))
            gateway.wait_for(REQUESTS, count)
            # The first has begun to run, and is not merely dropped from the queue.
            gateway.wait_for(STOCKED, 0)
        for caller in callers:
            caller.close()
        gateway.wait_for(REQUESTS, 0)
    assert works(gateway) and gateway.metric(CANCELLED) == 1
    # One step of the first caller's, none of the second's, and those of the last request.
    assert server.metric("post_steps_total") <= 3
    assert server.metric("post_admissions_total") == 1


def test_a_hang_up_cuts_a_long_prompt_short(pair: Pair) -> None:
    server, gateway = pair
    with server.frozen():
        caller = gateway.send(COMPLETIONS, LONG | STREAM | {"prompt": "a" * 500})
        response = caller.getresponse()
        gateway.wait_for(STOCKED, 0)
        response.close()
        caller.close()
        gateway.wait_for(REQUESTS, 0)
    assert works(gateway) and gateway.metric(CANCELLED) == 1
    assert server.metric("post_rows_total") < 200


def test_it_comes_back_after_the_server_restarts(pair: Pair, model: list[str]) -> None:
    server, gateway = pair
    with server.frozen():
        stream = gateway.client().completions.create(**LONG, stream=True)
        server.process.child.kill()
    with pytest.raises(openai.APIError, match="reconnecting did not help"):
        list(stream)
    for request in [SHORT, SHORT | STREAM]:
        with pytest.raises(openai.InternalServerError) as caught:
            gateway.client().completions.create(**request)
        assert caught.value.status_code == 503
    assert gateway.metric("post_ready") == 0
    with start("server", *model, listen=server.address):
        gateway.wait_for(STOCKED, 1)
        assert gateway.metric("post_ready") == 1 and works(gateway)


def test_a_refusal_by_the_server_is_a_502(pair: Pair, model: list[str]) -> None:
    server, gateway = pair
    server.process.child.kill()
    gateway.wait_for("post_ready", 0)
    with start("server", *model, "--max-step-rows", "2", listen=server.address):
        status, error = gateway.refusal(COMPLETIONS, SHORT)
        assert status == 502 and "limits.step_rows" in error["message"]


def test_a_signal_lets_running_requests_end(pair: Pair) -> None:
    server, gateway = pair
    with server.frozen():
        body = SHORT | STREAM | {"max_tokens": 99}
        response = gateway.send(COMPLETIONS, body).getresponse()
        gateway.process.child.terminate()
        gateway.wait_for("post_ready", 0)
    assert "".join(one["choices"][0]["text"] for one in events(response)) == TEXT
    assert gateway.process.child.wait() == 0
