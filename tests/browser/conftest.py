"""Pages in real Chromium. Every test fails on a console error or a request to another host."""

import os
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from support.processes import PATIENCE_S


# Playwright holds an event loop while it is open, which must be gone before any asyncio test.
@pytest.fixture(scope="module")
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        give_up = pytest.fail if os.environ.get("CELLGAUGE_REQUIRE_TOOLS") else pytest.skip
        give_up("Chromium is not installed")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@pytest.fixture
def console_errors():
    return []


@pytest.fixture
def page(chromium, console_errors, spawn):
    """It asks for `spawn` so as to be closed before the daemon is killed."""
    page, hosts = chromium.new_page(color_scheme="light"), set()
    page.set_default_timeout(1000 * PATIENCE_S)
    page.on("console", lambda said: said.type == "error" and console_errors.append(said.text))
    page.on("pageerror", lambda error: console_errors.append(error.stack))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).netloc))
    yield page
    own = urlsplit(page.url).netloc
    page.close()
    assert console_errors == []
    assert hosts == {own}
