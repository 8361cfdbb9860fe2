import shutil

import pytest


@pytest.fixture(scope="module")
def opened():
    """A function that opens a report in a browser, offline. No page may fail or ask for a file."""
    from playwright.sync_api import sync_playwright

    faults = []

    def open_report(file, width=1200):
        window = {"width": width, "height": 900}
        page = browser.new_context(offline=True, viewport=window).new_page()
        page.set_default_timeout(120_000)  # for a busy machine
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda asked: asked.url != file.as_uri() and faults.append(asked.url))
        page.goto(file.as_uri())
        page.wait_for_selector("body.drawn")
        return page

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        yield open_report
    assert not faults
