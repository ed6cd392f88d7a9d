// Text reaches the page only as text nodes. The gateway's content policy forbids any other way.

const $ = (id) => document.getElementById(id);
const BASE = new URL("v1", location.href).href;
let model = "";
let running = null;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function size(bytes) {
  if (bytes >= 1e9) return `${(bytes / 1e9).toFixed(2)} GB`;
  return `${(bytes / 1e6).toFixed(bytes < 1e7 ? 1 : 0)} MB`;
}

/** One request, drawn from the field `post` of its chunks. */
class View {
  start = performance.now();
  counts = { accepted: 0, corrected: 0, added: 0 };
  steps = 0;
  bytes = 0;
  isOver = false;

  constructor(prompt) {
    $("asked").textContent = prompt;
    for (const id of ["answer", "seen", "mode"]) $(id).replaceChildren();
    for (const id of ["alpha", "yield", "pace", "traffic"]) $(id).textContent = "–";
    $("status").textContent = "waiting for its turn…";
  }

  begin({ source_rows, prompt_rows, drafts, sampled }) {
    const rows = source_rows || prompt_rows;
    this.rows = drafts + 1;
    this.saw("prompt", rows, `${rows} rows, padded`);
    $("mode").textContent = sampled ? ", and that decoding is not greedy" : "";
    $("no-drafts").hidden = drafts > 0;
    $("status").textContent = "reading the prompt…";
  }

  prefill({ bytes_left, seconds_left }) {
    $("status").textContent = `reading the prompt… ${size(bytes_left)} and ${Math.ceil(seconds_left)} s left`;
  }

  step({ tokens, bytes }) {
    this.write(tokens);
    const before = this.bytes;
    this.steps += 1;
    this.measure(bytes, (performance.now() - this.start) / 1000);
    this.saw(`step ${this.steps}`, this.rows, size(this.bytes - before));
    $("status").textContent = "generating…";
  }

  rest({ tokens, text }) {
    this.write(tokens);
    $("answer").append(text);
  }

  end({ bytes, seconds }) {
    this.isOver = true;
    this.measure(bytes, seconds.total);
    $("status").textContent = `done in ${seconds.total.toFixed(1)} s`;
  }

  write(tokens) {
    for (const { text, origin, draft } of tokens) {
      this.counts[origin] += 1;
      // A line may break at the space before a word, which would cut its colour in two.
      const word = text.replace(/^ (?=\S)/, "");
      if (word !== text) $("answer").append(element("span", "", " "));
      if (draft) $("answer").append(element("del", "", draft.replaceAll("\n", "↵").trim()));
      if (word) $("answer").append(element("span", word[0] === "\n" ? `${origin} break` : origin, word));
    }
  }

  measure(bytes, seconds) {
    const { accepted, corrected, added } = this.counts;
    const [judged, tokens] = [accepted + corrected, accepted + corrected + added];
    this.bytes = bytes.sent + bytes.received;
    $("alpha").textContent = judged ? `${Math.round((100 * accepted) / judged)}%` : "–";
    $("yield").textContent = (tokens / this.steps).toFixed(1);
    $("pace").textContent = (seconds / tokens).toFixed(2);
    $("traffic").textContent = size(this.bytes);
  }

  saw(name, rows, note) {
    const tiles = element("span", "rows", ...Array.from({ length: rows }, () => element("i", "")));
    tiles.role = "img";
    tiles.ariaLabel = `${rows} masked rows`;
    $("seen").append(element("li", "", element("span", "", name), tiles, element("span", "", note)));
    $("seen").scrollTop = $("seen").scrollHeight;
  }
}

async function call(path, options = {}) {
  const headers = { "Content-Type": "application/json" };
  if ($("key").value) headers.Authorization = `Bearer ${$("key").value.trim()}`;
  const response = await fetch(BASE + path, { ...options, headers });
  if (response.status === 401) $("key-field").hidden = false;
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response;
}

async function* chunks(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let read; !(read = await reader.read()).done; ) {
    const lines = (unfinished + read.value).split("\n");
    unfinished = lines.pop();
    for (const line of lines) if (line.startsWith("data: {")) yield JSON.parse(line.slice(6));
  }
}

async function findModel() {
  model = (await (await call("/models")).json()).data[0].id;
  $("model").textContent = model;
}

async function generate(signal) {
  const view = new View($("prompt").value);
  const request = {
    prompt: $("prompt").value,
    max_tokens: $("tokens").valueAsNumber,
    temperature: $("temperature").valueAsNumber,
    stream: true,
    stream_options: { include_steps: true },
  };
  await findModel();
  const body = JSON.stringify({ model, ...request });
  for await (const { error, post } of chunks(await call("/completions", { method: "POST", body, signal }))) {
    if (error) throw new Error(error.message);
    view[post.event](post);
  }
  if (!view.isOver) throw new Error("the gateway went away before the text ended");
}

$("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  if (running) return running.abort();
  running = new AbortController();
  $("go").textContent = "Stop";
  $("error").hidden = true;
  try {
    await generate(running.signal);
  } catch (error) {
    $("status").textContent = "stopped";
    $("error").textContent = error.message;
    $("error").hidden = running.signal.aborted;
  }
  running = null;
  $("go").textContent = "Generate";
});

$("base").textContent = BASE;
// A missing key shows its field, and any other failure comes up again with the first request.
findModel().catch(() => {});
