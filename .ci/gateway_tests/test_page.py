"""The page, in headless Chromium."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import pytest
from deployment import PATIENCE_SECONDS
from playwright.sync_api import Page, expect, sync_playwright
from rig import CANCELLED, REQUESTS, Pair, Service, start
from scripted import CONTEXT, PROMPT, TEXT


@pytest.fixture
def page() -> Iterator[Page]:
    expect.set_options(timeout=1000 * PATIENCE_SECONDS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--disable-gpu", "--disable-quic", "--no-proxy-server"],
        )
        yield browser.new_page()
        browser.close()


def generate(page: Page, prompt: str, tokens: int) -> None:
    page.get_by_label("Prompt").fill(prompt)
    page.get_by_label("Tokens").fill(str(tokens))
    page.get_by_role("button", name="Generate").click()


def test_markup_stays_text_and_tokens_are_told_apart(
    page: Page, gateway: Service
) -> None:
    home, urls, alarms = f"http://{gateway.address}/", [], []
    page.on("request", lambda request: urls.append(request.url))
    page.on("dialog", lambda dialog: alarms.append(dialog.message))
    page.on("pageerror", lambda error: alarms.append(error.message))
    page.on("console", lambda message: alarms.append(message.text))
    page.goto(home)
    names = ["post_gateway_accepted_drafts_total", "post_gateway_rejections_total"]
    before = [gateway.metric(name) for name in names]
    generate(page, PROMPT, 200)
    expect(page.locator("#status")).to_contain_text("done")

    assert page.locator("#asked").text_content() == PROMPT
    assert "".join(page.locator("#answer span").all_text_contents()) == TEXT
    assert page.locator("#text :not(span, del)").count() == 0
    assert set(page.locator("#answer del").all_text_contents()) == {"&"}
    colours = {
        page.locator(f"#answer .{origin}").first.evaluate(
            "token => getComputedStyle(token).backgroundColor"
        )
        for origin in ["accepted", "corrected", "added"]
    }
    assert len(colours) == 3
    accepted, rejected = (gateway.metric(n) - old for n, old in zip(names, before))
    alpha = int(100 * accepted / (accepted + rejected) + 0.5)
    assert page.locator("#alpha").text_content() == f"{alpha}%"
    assert float(page.locator("#pace").inner_text()) >= 0
    assert re.fullmatch(r"[\d.]+ [MG]B", page.locator("#traffic").inner_text())

    prompt, *steps = [
        row.locator("i").count() for row in page.locator("#seen li").all()
    ]
    assert prompt == 32 and len(steps) > 10 and set(steps) == {5}
    assert "alert" not in page.locator(".theirs").inner_text()
    assert alarms == [] and all(url.startswith(home) for url in urls)


def test_stopping_and_errors(page: Page, pair: Pair) -> None:
    server, gateway = pair
    page.goto(f"http://{gateway.address}/")
    generate(page, "a" * CONTEXT, 1)
    expect(page.get_by_role("alert")).to_contain_text("leaves no room")
    with server.frozen():
        generate(page, PROMPT, CONTEXT)
        expect(page.locator("#status")).to_contain_text("reading the prompt")
        page.get_by_role("button", name="Stop").click()
        gateway.wait_for(REQUESTS, 0)
    gateway.wait_for(CANCELLED, 1)
    expect(page.get_by_role("alert")).to_be_hidden()


def test_it_asks_for_a_key(page: Page, model: list[str], tmp_path: Path) -> None:
    key = "a-key-that-is-long-enough"
    (tmp_path / "keys").write_text(key)
    flags = ["--api-key-file", str(tmp_path / "keys"), "--draft-length", "0"]
    with start("gateway", *model, *flags, "--model-name", "<b>m</b>") as gateway:
        page.goto(f"http://{gateway.address}/")
        page.get_by_label("API key").fill(key)
        generate(page, PROMPT, 3)
        expect(page.locator("#answer")).to_have_text(" Hi")
        expect(page.locator("#model")).to_have_text("<b>m</b>")
        expect(page.locator("#no-drafts")).to_be_visible()
