import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable)


@pytest.fixture
def visit(browser):
    """Open a file with no network. A request, an error or a broken image fails the test."""
    context, faults = browser.new_context(offline=True), []

    def visit(path):
        def guard(route):
            if route.request.url == path.as_uri():
                route.continue_()
            else:
                faults.append(f"requested {route.request.url}")
                route.abort()

        page = context.new_page()
        page.route("**/*", guard)
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(x => x.naturalWidth > 0 && x.alt)")
        return page

    yield visit
    context.close()
    assert faults == []
