"""A tiny GPT-2 with a token for each byte, whose next token its position decides."""

import json
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

CONTEXT, WIDTH, END = 512, 32, 256
# Whatever has 32 bytes is continued by TEXT and the end token.
PROMPT = "<script>alert(1)</script> <i>a b"
QUESTION = "Who goes there?"
ANSWER = 'Hi é€😀 <img src=x onerror="alert(2)">\n\ndata: [DONE] STOP on'
TEXT = f" {ANSWER}\nUser: no"
SCRIPT = [*PROMPT.encode(), *TEXT.encode(), END]
# A prompt that is longer than the script is continued until the context ends.
ENDLESS = "z" * len(SCRIPT)


def tokenizer() -> dict[str, object]:
    printable = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
    others = [byte for byte in range(256) if byte not in printable]
    vocabulary = {chr(byte): byte for byte in printable}
    vocabulary |= {chr(256 + n): byte for n, byte in enumerate(others)}
    options = ["add_prefix_space", "trim_offsets", "use_regex"]
    bytewise = {"type": "ByteLevel"} | dict.fromkeys(options, False)
    return {
        "added_tokens": [],
        "pre_tokenizer": bytewise,
        "decoder": bytewise,
        "model": {"type": "BPE", "vocab": vocabulary | {"END": END}, "merges": []},
    }


def save(folder: Path, slips_every: int = CONTEXT) -> str:
    """A drafter is the same model with a slip at some positions."""
    random = np.random.default_rng(1)
    embeddings = random.normal(size=(END + 1, WIDTH))
    embeddings *= 2 / np.linalg.norm(embeddings, axis=1, keepdims=True)
    script = np.array(SCRIPT[1:] + [ord("z")] * (CONTEXT + 1 - len(SCRIPT)))
    script[::slips_every] = ord("&")
    tensors = {"wte.weight": embeddings, "wpe.weight": 8 * embeddings[script]}
    for norm in ["ln_f", "h.0.ln_1", "h.0.ln_2"]:
        tensors |= {f"{norm}.weight": np.ones(WIDTH), f"{norm}.bias": np.zeros(WIDTH)}
    for name, (inputs, outputs) in {
        "attn.c_attn": (WIDTH, 3 * WIDTH),
        "attn.c_proj": (WIDTH, WIDTH),
        "mlp.c_fc": (WIDTH, 4 * WIDTH),
        "mlp.c_proj": (4 * WIDTH, WIDTH),
    }.items():
        tensors[f"h.0.{name}.weight"] = random.normal(0, 0.08, (inputs, outputs))
        tensors[f"h.0.{name}.bias"] = np.zeros(outputs)
    config = {
        "model_type": "gpt2",
        "vocab_size": END + 1,
        "n_positions": CONTEXT,
        "n_embd": WIDTH,
        "n_layer": 1,
        "n_head": 2,
        "eos_token_id": END,
    }
    floats = {name: tensor.astype(np.float32) for name, tensor in tensors.items()}
    save_file(floats, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer()))
    return str(folder)
