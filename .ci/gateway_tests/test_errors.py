"""Each kind of refusal, in OpenAI's shape and with its status."""

import subprocess
from pathlib import Path
from typing import Any

import openai
import pytest
from openai.types import completion_create_params as completion_types
from openai.types.chat import completion_create_params as chat_types
from rig import BINARY, CHAT, COMPLETIONS, Service, start
from scripted import CONTEXT

USER = {"role": "user", "content": "a"}
BODIES: dict[str, Any] = {
    COMPLETIONS: {"model": "m", "prompt": "a", "max_tokens": 1},
    CHAT: {"model": "m", "messages": [USER], "max_tokens": 1},
}
PICTURE = [{"type": "image_url", "image_url": {"url": "data:,"}}]


@pytest.mark.parametrize(
    ("path", "change", "param", "code"),
    [
        (CHAT, {"n": 2}, "n", "unsupported_parameter"),
        (CHAT, {"top_p": 0.5}, "top_p", "unsupported_parameter"),
        (CHAT, {"presence_penalty": 1}, "presence_penalty", "unsupported_parameter"),
        (CHAT, {"frequency_penalty": -1}, "frequency_penalty", "unsupported_parameter"),
        (CHAT, {"logit_bias": {"1": 1}}, "logit_bias", "unsupported_parameter"),
        (CHAT, {"logprobs": True}, "logprobs", "unsupported_parameter"),
        (CHAT, {"temperature": 0.01}, "temperature", "unsupported_parameter"),
        (CHAT, {"tools": [{"type": "function"}]}, "tools", "unsupported_parameter"),
        (CHAT, {"tool_choice": "required"}, "tool_choice", "unsupported_parameter"),
        (CHAT, {"temperature": 2.5}, "temperature", "invalid_value"),
        (CHAT, {"max_tokens": -1}, "max_tokens", "invalid_value"),
        (CHAT, {"top_logprobs": 1}, "top_logprobs", "invalid_value"),
        (CHAT, {"stop": ["a"] * 17}, "stop", "invalid_value"),
        (CHAT, {"messages": []}, "messages", "invalid_value"),
        (
            CHAT,
            {"messages": [USER | {"role": "tool"}]},
            "messages[0].role",
            "invalid_value",
        ),
        (
            CHAT,
            {"messages": [USER | {"content": PICTURE}]},
            "messages[0].content",
            "invalid_value",
        ),
        (CHAT, {"model": None}, "model", "missing_required_parameter"),
        (CHAT, {"top_k": 1}, "top_k", "unknown_parameter"),
        (COMPLETIONS, {"logprobs": 0}, "logprobs", "unsupported_parameter"),
        (COMPLETIONS, {"suffix": "a"}, "suffix", "unsupported_parameter"),
        (COMPLETIONS, {"prompt": ["a", "b"]}, "prompt", "unsupported_parameter"),
        (COMPLETIONS, {"prompt": [257]}, "prompt", "invalid_value"),
        (COMPLETIONS, {"prompt": []}, "prompt", "invalid_value"),
        (COMPLETIONS, {"prompt": "a" * CONTEXT}, "prompt", "context_length_exceeded"),
    ],
)
def test_a_400_names_its_parameter(
    gateway: Service, path: str, change: Any, param: str, code: str
) -> None:
    for stream in [False, True]:
        body = BODIES[path] | change | {"stream": stream}
        with pytest.raises(openai.BadRequestError) as caught:
            gateway.client().post(path.removeprefix("/v1"), body=body, cast_to=object)
        error = caught.value
        assert (error.param, error.code) == (param, code)
        assert error.type == "invalid_request_error" and param in error.message


def test_every_parameter_of_the_package_is_known(gateway: Service) -> None:
    for path, types in [(COMPLETIONS, completion_types), (CHAT, chat_types)]:
        names = list(types.CompletionCreateParamsStreaming.__annotations__)
        assert len(names) > 15
        for name in names:
            # Unknown names are reported in order, so the last is reached only past a known one.
            body = BODIES[path] | {name: [[0.5]], "zz": 1}
            status, error = gateway.refusal(path, body)
            assert status == 400
            assert error["code"] != "unknown_parameter" or error["param"] == "zz", name


def test_bodies_paths_and_sites(gateway: Service) -> None:
    def refusal(path: str, body: object, **headers: str) -> tuple[int, str]:
        status, error = gateway.refusal(path, body, **headers)
        return status, error["code"]

    deep = b'{"metadata": ' + b"[" * 40 + b"]" * 40 + b"}"
    for body in [b"", b"{", b"[]", b'"\xff"', deep, b"[" * 100_000]:
        assert refusal(CHAT, body) == (400, "invalid_json")
    assert refusal(CHAT, b" " * (2**20 + 1)) == (413, "request_too_large")
    assert refusal("/v1/embeddings", {}) == (404, "unknown_url")
    assert refusal(CHAT, None) == refusal("/", {}) == (405, "method_not_allowed")
    assert refusal("/v1/estimate", None) == (405, "method_not_allowed")
    assert refusal("/v1/estimate", {"model": "m"})[1] == "missing_required_parameter"
    for path in ["/", "/v1/models"]:
        assert refusal(path, None, Host="other.example") == (403, "host_not_allowed")
    for origin in ["http://other.example", "http://127.0.0.1:1", "null"]:
        assert refusal(CHAT, BODIES[CHAT], Origin=origin) == (403, "origin_not_allowed")


def test_keys_hosts_and_names(model: list[str], tmp_path: Path) -> None:
    key = "a-key-that-is-long-enough"
    (tmp_path / "keys").write_text(f"# callers\r\n{key}\r\n", encoding="utf-16")
    flags = ["--api-key-file", str(tmp_path / "keys"), "--model-name", "our/model"]
    flags += ["--allow-host", "llm.example", "--draft-length", "0"]
    with start("gateway", *model, *flags) as gateway:
        with pytest.raises(openai.AuthenticationError) as caught:
            gateway.client(key[:-1]).models.list()
        assert caught.value.code == "invalid_api_key"
        assert gateway.refusal(CHAT, BODIES[CHAT])[0] == 401
        client = gateway.client(key)
        with pytest.raises(openai.NotFoundError, match="our/model"):
            client.completions.create(model="other", prompt="a")
        assert client.models.retrieve("our/model").id == "our/model"
        assert client.completions.create(model="our/model", prompt="a").choices
        assert gateway.send("/", None, Host="llm.example").getresponse().status == 200


def test_beyond_loopback_it_needs_a_key() -> None:
    command = [BINARY, "--role", "gateway", "--listen", "0.0.0.0:0"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 2 and "--api-key-file" in run.stderr
