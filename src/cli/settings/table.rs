//! Every setting, once. Its flag, variable, help, default and checks all follow from its entry:
//!
//! ```text
//! /// The line in `-h`.
//! /// Further lines in `--help`.
//! "section.key", "flag" "VALUE", ROLES => field.of.settings if check = "default";
//! ```
//!
//! - The field's type decides how the value is parsed, and the library's `validate` checks it.
//! - A flag with no `"VALUE"` is a switch, and one with `"VALUE..."` may be repeated.
//! - `if check` and `= "default"` are optional. They are for fields that the library does not have.

use post_runtime::{Disclosure, Error, Fingerprint, Network, Proxy, Result};

use super::entry::{Setting, settings};
use super::role::Role::{self, Client, Gateway, Local, Server};
use super::values::Word;

/// The roles that take prompts from the command line.
pub const GENERATING: &[Role] = &[Client, Local];
const DRAFTING: &[Role] = &[Client, Local, Gateway];
const SERVING: &[Role] = &[Server, Local, Gateway];
pub const LISTENING: &[Role] = &[Server, Gateway];
pub const CONNECTING: &[Role] = &[Client, Gateway];
pub const NETWORKED: &[Role] = &[Server, Client, Gateway];
pub const SERVER: &[Role] = &[Server];
const GATEWAY: &[Role] = &[Gateway];
const ALL: &[Role] = &[Server, Client, Local, Gateway];

pub const GENERAL: &[Setting] = settings! {
    "Roles and models" {
        /// server, client, gateway, or local for both parties
        /// A server holds the private model, and a client holds the prompt. A gateway is a client
        /// that serves OpenAI's API.
        "role", "role" "ROLE", ALL => role;
        /// The model to serve
        /// This is a Hugging Face name, a folder or a GGUF file.
        "model.private", "private-model" "ID|DIR", SERVING => server.private_model;
        /// More texts that the model's fixed-point ranges must hold
        /// The file is JSON Lines with a "prompt" field.
        "model.calibration", "calibration" "FILE", SERVING => calibration_file;
        /// A factor on the room in those ranges
        /// More makes an overflow rarer, and costs traffic.
        "model.headroom", "headroom" "X", SERVING => server.headroom;
        /// Refuse a server whose model has another fingerprint
        "client.expect_model", "expect-model" "FINGERPRINT", CONNECTING => client.expect_model;
        /// The drafter: a small public model that guesses the next tokens
        /// A server suggests it to its clients. Known private models have a default drafter.
        "model.public", "public-model" "ID|DIR", ALL => server.public_model;
        /// Where a server or gateway listens
        "server.listen", "listen" "ADDR", LISTENING => listen if address = "127.0.0.1:7400";
        /// The server to use; without it, a gateway runs its own
        "client.connect", "connect" "HOST:PORT", CONNECTING => connect if address;
        /// What clients learn: step, rows or token
        /// No level shows the prompt to the server, or the weights to a client. The level limits
        /// how much of the model's output a client gets, since logits help to copy a model. Each
        /// decoding step verifies some drafts, and the client learns how many were accepted, and:
        ///   rows   the logits of every token that it keeps. --top-k, --top-p and --logprobs work.
        ///   step   the logits of only the token after the accepted drafts. Temperature works.
        ///   token  only that token, like an API with no logprobs. Temperature works.
        "server.disclosure", "disclosure" "LEVEL", SERVING => server.disclosure;
        /// A public name for these weights; a client resumes a text only under the same one
        "server.label", "label" "TEXT", SERVER => server.label;
        /// Send this aligned drafter to clients that name none
        "server.offer_drafter", "offer-drafter" "DIR", SERVER => server.offered_drafter;
        /// Answer the plaintext queries of `align --connect`, up to N tokens for all clients
        "queries.tokens", "query-tokens" "N", SERVER => server.query_tokens;
        /// How many of the likeliest tokens such a query may get at each position
        "queries.top_k", "query-top-k" "K", SERVER => server.query_top_k;
    }
    "Generation" {
        /// The most tokens to generate
        "generation.max_tokens", "max-tokens" "N", GENERATING => request.max_tokens;
        /// End the text before TEXT; repeatable
        "generation.stop", "stop" "TEXT...", GENERATING => request.stop;
        /// The sampling temperature; 0 is greedy
        "generation.temperature", "temperature" "T", GENERATING => request.temperature;
        /// Seed token sampling, as far as rounding allows
        "generation.seed", "seed" "N", GENERATING => request.seed;
        /// Sample from the K likeliest tokens; needs --disclosure rows
        "generation.top_k", "top-k" "K", GENERATING => request.top_k;
        /// Sample from the likeliest tokens whose probabilities sum to P; needs --disclosure rows
        "generation.top_p", "top-p" "P", GENERATING => request.top_p;
        /// Put the K best log-probabilities in the result line; needs --disclosure rows
        "generation.logprobs", "logprobs" "K", GENERATING => request.logprobs;
        /// Print one JSON line for each prompt instead of streaming text
        "output.json", "json", GENERATING => json;
    }
    "The cost of a prompt" {
        /// Text that goes before each prompt, IN THE CLEAR
        /// The server reads it, and so computes its part of the KV cache at little cost.
        "generation.public_prefix", "public-prefix" "TEXT", GENERATING => request.public_prefix;
        /// The same from a file, whose last newline is kept; - is standard input
        "generation.public_prefix_file", "public-prefix-file" "FILE", GENERATING
            => public_prefix_file;
        /// Send the leading system messages of a gateway's chats IN THE CLEAR
        "client.public_system", "public-system", DRAFTING => gateway.public_system;
        /// Reuse the KV cache of an earlier request; the server learns when that happens
        ///   true    if the prompt goes on from that request's prompt and answer, as a chat does.
        ///   prefix  also as far as the two prompts begin alike.
        "generation.reuse_cache", "reuse-cache" "true|false|prefix", DRAFTING => client.reuse_cache;
        /// Run nothing, and print what each prompt would cost, as a JSON line
        "output.estimate", "estimate", GENERATING => estimate;
        /// Refuse a request whose prompt alone would cost more traffic [default: no limit]
        "client.max_request_gb", "max-request-gb" "N", DRAFTING => max_request;
    }
    "Drafting and padding" {
        /// The drafts to verify in each step
        /// N is a chain, N/DEPTH is a tree, and 0 turns drafting off. auto suits the link.
        "client.draft_length", "draft-length" "N|N/DEPTH|auto", DRAFTING => client.draft_length;
        /// Also draft by copying from the context, like prompt lookup decoding
        "client.copying", "copying" "BOOL", DRAFTING => client.copying;
        /// Hide the prompt's length by padding it to a multiple of N tokens
        "client.pad_to", "pad-to" "N", DRAFTING => client.pad_to;
        /// Hide the number of steps by adding dummy steps up to a multiple of N
        "client.pad_steps", "pad-steps" "N", DRAFTING => client.pad_steps;
        /// Emulate a link: lan, wan or MBPS,MS (one way)
        "client.network", "network" "LINK", DRAFTING => client.network;
    }
    "Hardware and logs" {
        /// The threads that compute [default: all cores]
        "cpu.threads", "threads" "N", ALL => threads;
        /// The CUDA device to use [default: none, so the CPU]
        "gpu.device", "gpu" "N", ALL => server.gpu.device;
        /// Calls of fewer operations stay on the CPU
        "gpu.threshold", "gpu-threshold" "N", ALL => server.gpu.threshold;
        /// Warn and use the CPU if the GPU cannot be used
        "gpu.fallback", "gpu-fallback", ALL => server.gpu.fallback;
        /// off, error, warn, info, debug or trace
        /// The default is info for a server or gateway, warn for a client, and error for local.
        "log.level", "log-level" "LEVEL", ALL => log_level;
        /// text or json
        "log.format", "log-format" "FORMAT", ALL => log_format if log_format = "text";
        /// Write the size of each online message to FILE, as JSON Lines
        "output.trace", "trace" "FILE", ALL => trace_file;
        /// Where to serve /metrics, /healthz and /readyz, or off
        /// The default is 127.0.0.1:9464 for a server, and 127.0.0.1:9465 for a gateway.
        "metrics.listen", "metrics-listen" "ADDR", LISTENING => service.metrics if address_or_off;
    }
};

pub const AT_A_GATEWAY: &[Setting] = settings! {
    "Gateway" {
        /// Where a gateway listens
        "gateway.listen", "listen" "ADDR", LISTENING
            => gateway_listen if address = "127.0.0.1:8000";
        /// API keys for callers, one on each line; needed beyond loopback
        "gateway.key_file", "api-key-file" "FILE", GATEWAY => api_key_file;
        /// A host name by which callers may reach the gateway; repeatable
        "gateway.hosts", "allow-host" "NAME...", GATEWAY => gateway.hosts;
        /// The only model that requests may name [default: any]
        "gateway.model_name", "model-name" "NAME", GATEWAY => gateway.model_name;
        /// How a chat becomes a prompt
        "gateway.chat_template", "chat-template" "model|plain|FILE", GATEWAY
            => chat_template = "model";
        /// Whether a gateway reuses the KV cache of an earlier request
        "gateway.reuse_cache", "reuse-cache" "true|false|prefix", DRAFTING => gateway_reuse = "true";
        /// How many chats keep their KV caches; the server learns which one a turn continues
        "gateway.cached_chats", "cached-chats" "N", GATEWAY => client.cached_chats;
        /// For how long after its last request an idle gateway restores a lost connection
        "gateway.warm_seconds", "keep-warm" "SECONDS", GATEWAY => gateway.warm_time;
    }
};

/// The defaults of `metrics.listen`, which depend on the role.
pub const SERVER_METRICS: &str = "127.0.0.1:9464";
pub const GATEWAY_METRICS: &str = "127.0.0.1:9465";

impl Word for Disclosure {}
impl Word for Fingerprint {}
impl Word for Network {}
impl Word for Proxy {}
impl Word for Role {}

/// Checks the form only: whether the name resolves is for the network to say.
fn address(text: &str) -> Result<()> {
    let is_host = |host: &str| {
        let is_bracketed = host.starts_with('[') && host.ends_with(']');
        is_bracketed || !(host.is_empty() || host.contains([':', '/', ' ']))
    };
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => Ok(()),
        _ => Err(Error::Input(format!(
            "{text:?} is not an address; write HOST:PORT, such as 127.0.0.1:7400 or [::1]:7400"
        ))),
    }
}

fn address_or_off(text: &str) -> Result<()> {
    if text == "off" { Ok(()) } else { address(text) }
}

fn log_format(text: &str) -> Result<()> {
    match text {
        "text" | "json" => Ok(()),
        _ => Err(Error::Input(format!(
            "{text:?} is not a log format; use text or json"
        ))),
    }
}
