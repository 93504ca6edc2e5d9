"""Opens a page in headless Chromium, with no network."""

import shutil
from contextlib import contextmanager

import pytest

needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")


@contextmanager
def opened(path, width=1280, height=900, scale=1):
    """The page with all its plots drawn. Fails on a console error or warning, or on any request."""
    from playwright.sync_api import sync_playwright

    faults, address = [], path.resolve().as_uri()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"],
        )
        try:
            page = browser.new_page(
                viewport={"width": width, "height": height}, device_scale_factor=scale, offline=True
            )
            page.set_default_timeout(90_000)
            page.on("console", lambda said: said.type in ("error", "warning") and faults.append(said.text))
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("request", lambda asked: asked.url != address and faults.append(asked.url))
            page.goto(address)
            assert not faults
            page.wait_for_selector("body[data-drawn]", state="attached")
            yield page
        finally:
            browser.close()
    assert not faults
