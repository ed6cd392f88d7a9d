"""Both endpoints through the `openai` package, held to its types and to the specification."""

import json
import math
import subprocess
from typing import Any

import pytest
from openai.types import Completion, Model
from openai.types.chat import ChatCompletion, ChatCompletionChunk
from rig import BINARY, CHAT, COMPLETIONS, Service, events
from scripted import ANSWER, END, ENDLESS, PROMPT, QUESTION, TEXT
from specification import conforms

ASKED = {"role": "user", "content": QUESTION}
GREEDY = {"model": "gpt-4o", "temperature": 0}
USAGE = {"stream": True, "stream_options": {"include_usage": True}}


def call(gateway: Service, **request: Any) -> list[Any]:
    """The reply, or its chunks, as the package parsed them. All are checked first."""
    client, is_chat = gateway.client(), "messages" in request
    endpoint: Any = client.chat.completions if is_chat else client.completions
    raw = endpoint.with_raw_response.create(**(GREEDY | request))
    name = "CreateChatCompletion" if is_chat else "CreateCompletion"
    conforms(f"{name}Request", json.loads(raw.http_request.content))
    is_streamed = request.get("stream", False)
    parts = list(raw.parse()) if is_streamed else [raw.parse()]
    for part in parts:
        sent = part.to_dict(warnings=False)
        if is_chat and is_streamed:
            ChatCompletionChunk.model_validate(sent, strict=True)
            conforms(f"{name}StreamResponse", sent)
            continue
        if is_streamed:
            # OpenAI's own streams have these nulls, which its one schema for both forms lacks.
            sent = {key: value for key, value in sent.items() if value is not None}
            for choice in sent["choices"]:
                choice["finish_reason"] = choice["finish_reason"] or "stop"
        (ChatCompletion if is_chat else Completion).model_validate(sent, strict=True)
        conforms(f"{name}Response", sent)
    assert len({(part.id, part.created, part.model) for part in parts}) == 1
    return parts


def result(gateway: Service, **request: Any) -> tuple[str, str]:
    """The text and why it ended."""
    choices = [choice for part in call(gateway, **request) for choice in part.choices]
    assert not any(choice.finish_reason for choice in choices[:-1])
    if "prompt" in request:
        pieces = [choice.text for choice in choices]
    else:
        messages = [getattr(one, "delta", None) or one.message for one in choices]
        assert messages[0].role == "assistant"
        pieces = [message.content or "" for message in messages]
    return "".join(pieces), choices[-1].finish_reason


def test_the_greedy_text_is_the_command_lines(
    gateway: Service, model: list[str], drafts: list[str]
) -> None:
    flags = ["--json", "--prompt", PROMPT, "--max-tokens", "200"]
    line = json.loads(subprocess.check_output([BINARY, *model, *drafts, *flags]))
    [reply] = call(gateway, prompt=PROMPT, max_tokens=200)
    assert reply.choices[0].text == line["text"] == TEXT
    assert reply.choices[0].finish_reason == line["finish_reason"] == "stop"
    assert line["tokens"][-1] == END
    assert reply.usage.prompt_tokens == line["prompt_tokens"]
    assert reply.usage.completion_tokens == len(line["tokens"])


@pytest.mark.parametrize("stream", [False, True])
def test_texts_end_where_they_should(gateway: Service, stream: bool) -> None:
    def complete(**request: Any) -> tuple[str, str]:
        return result(gateway, prompt=PROMPT, stream=stream, **request)

    def chat(**request: Any) -> tuple[str, str]:
        return result(gateway, messages=[ASKED], stream=stream, **request)

    # Every byte is a token, so each stop string and each of é€😀 spans several.
    assert complete() == (TEXT.encode()[:16].decode(), "length")
    assert complete(max_tokens=99, stop="€😀 <") == (" Hi é", "stop")
    assert complete(max_tokens=14, stop=["😀 never", "x"]) == (" Hi é€😀 ", "length")
    assert complete(max_tokens=8) == (" Hi é\ufffd", "length")
    assert complete(max_tokens=3, echo=True) == (PROMPT + " Hi", "length")
    assert chat() == (ANSWER, "stop")
    assert chat(max_completion_tokens=3, max_tokens=9) == ("Hi", "length")
    assert chat(stop=["<img"]) == ("Hi é€😀 ", "stop")


@pytest.mark.parametrize("request_", [{"prompt": PROMPT}, {"messages": [ASKED]}])
def test_a_stream_ends_with_its_usage(gateway: Service, request_: Any) -> None:
    *chunks, last = call(gateway, max_tokens=12, **request_, **USAGE)
    assert len(chunks) > 3 and all(chunk.usage is None for chunk in chunks)
    assert last.choices == []
    assert (last.usage.completion_tokens, last.usage.total_tokens) == (12, 44)
    path = CHAT if "messages" in request_ else COMPLETIONS
    body = GREEDY | request_ | {"stream": True, "max_tokens": 1}
    response = gateway.send(path, body).getresponse()
    assert response.headers.get_content_type() == "text/event-stream"
    assert not any("usage" in chunk or "post" in chunk for chunk in events(response))


def test_prompts_and_messages_come_in_every_form(gateway: Service) -> None:
    tokens = list(PROMPT.encode())
    for prompt in [[PROMPT], tokens, [tokens]]:
        assert result(gateway, prompt=prompt, max_tokens=3)[0] == " Hi"
    assert call(gateway, prompt="", max_tokens=1)[0].usage.prompt_tokens == 1
    parts = [{"type": "text", "text": text} for text in ["a", "b"]]
    messages = [{"role": "developer", "content": parts}, ASKED | {"content": "Hi?"}]
    assert result(gateway, messages=messages, max_tokens=3)[0] == "Hi"


def test_the_next_turn_pays_for_its_new_tokens_only(gateway: Service) -> None:
    [first] = call(gateway, messages=[ASKED])
    messages = [ASKED, first.choices[0].message, ASKED]
    [second] = call(gateway, messages=messages, max_tokens=1)
    assert first.usage.prompt_tokens_details.cached_tokens == 0
    new = second.usage.prompt_tokens - second.usage.prompt_tokens_details.cached_tokens
    assert new == len(f" {QUESTION}\nAssistant:") + 1


def test_neutral_values_are_always_fine(gateway: Service) -> None:
    both: Any = {"max_tokens": 3, "n": 1, "top_p": 1, "logit_bias": {}, "stop": None}
    both |= {"presence_penalty": 0, "frequency_penalty": 0.0, "user": "u", "seed": -1}
    old = {"best_of": 1, "echo": False, "suffix": None, "logprobs": None}
    assert result(gateway, prompt=PROMPT, **both, **old)[0] == " Hi"
    new = {"tools": [], "tool_choice": "none", "logprobs": False, "store": False}
    new |= {"response_format": {"type": "text"}, "extra_body": {"novel": None}}
    assert result(gateway, messages=[ASKED], **both, **new)[0] == "Hi"
    assert result(gateway, prompt=PROMPT, max_tokens=3, top_p=0.5)[0] == " Hi"


def test_the_temperature_is_one_unless_given_and_a_seed_repeats(rows: Service) -> None:
    def sample(**request: Any) -> str:
        # The bias leaves the likeliest token some rivals.
        request |= {"prompt": ENDLESS, "logit_bias": {str(ord("z")): -2}}
        return result(rows, max_tokens=24, **request)[0]

    warm = sample(temperature=1, seed=1)
    assert sample(temperature=None, seed=1) == warm != "z" * 24
    assert sample(temperature=2, seed=1) != warm != sample(temperature=1, seed=2)
    assert sample(temperature=2, top_p=0.001) == "z" * 24


def test_sampling_works_at_the_default_level(gateway: Service) -> None:
    assert result(gateway, prompt=PROMPT, max_tokens=3, temperature=0.1)[0] == " Hi"


def test_penalties_and_biases_change_the_text(rows: Service) -> None:
    text = result(rows, prompt=ENDLESS, max_tokens=8, frequency_penalty=2)[0]
    assert text.startswith("z") and text != "z" * 8
    # The bias puts the runner-up just behind, so that the penalty of one `z` lets it pass.
    [reply] = call(rows, prompt=ENDLESS, max_tokens=1, logprobs=2)
    scores = reply.choices[0].logprobs.top_logprobs[0]
    [(rival, score)] = [pair for pair in scores.items() if pair[0] != "z"]
    token = int(rival[-2:], 16) if rival.startswith("bytes:") else ord(rival)
    bias = {str(token): math.floor(scores["z"] - score - 0.5)}
    request = {"prompt": ENDLESS, "max_tokens": 2, "logit_bias": bias, "logprobs": 0}
    for penalty, second in [(0, "z"), (2, rival)]:
        [reply] = call(rows, presence_penalty=penalty, **request)
        assert reply.choices[0].logprobs.tokens == ["z", second]


def test_log_probabilities(rows: Service) -> None:
    [reply] = call(rows, prompt=PROMPT, max_tokens=7, logprobs=2)
    old = reply.choices[0].logprobs
    assert old.tokens[:6] == [" ", "H", "i", " ", "bytes:\\xc3", "bytes:\\xa9"]
    assert old.text_offset == [32, 33, 34, 35, 36, 37, 37]
    assert old.token_logprobs == [max(top.values()) for top in old.top_logprobs]
    for stream in [False, True]:
        request = {"logprobs": True, "top_logprobs": 3, "stream": stream}
        parts = call(rows, messages=[ASKED], max_tokens=7, **request)
        scores = [part.choices[0].logprobs for part in parts]
        new = [entry for score in scores if score for entry in score.content]
        assert [entry.bytes for entry in new] == [[b] for b in TEXT.encode()[:7]]
        for entry in new:
            total = sum(math.exp(rival.logprob) for rival in entry.top_logprobs)
            assert len(entry.top_logprobs) == 3 and 0.5 < total <= 1
            assert entry.logprob == entry.top_logprobs[0].logprob


def test_models(gateway: Service, model: list[str]) -> None:
    models = gateway.client().models
    listed = json.loads(models.with_raw_response.list().text)
    conforms("ListModelsResponse", listed)
    [only] = [Model.model_validate(one, strict=True) for one in listed["data"]]
    assert only.id == model[1] == models.retrieve(only.id).id


def test_metrics_count_tokens_and_logs_hold_no_text(gateway: Service) -> None:
    names = ['tokens_total{kind="generated"}', "first_token_seconds_count"]
    before = [gateway.metric(f"post_gateway_{name}") for name in names]
    result(gateway, messages=[ASKED], user="Ms Hidden", max_tokens=9)
    gateway.refusal("/hidden", {"hidden": QUESTION})
    gateway.refusal(CHAT, {"model": "m", "messages": [ASKED], "hidden": 1})
    after = [gateway.metric(f"post_gateway_{name}") for name in names]
    assert after == [before[0] + 9, before[1] + 1]
    assert 0.5 < gateway.metric("post_gateway_acceptance_ratio") < 1
    log = gateway.process.log.read_text()
    assert "served a request" in log and "refused a request" in log
    assert not any(text in log for text in [QUESTION, "idden", "Hi ", "alert"])
