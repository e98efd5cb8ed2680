"""A report in headless Chromium."""

import shutil
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote, urlparse

import pytest

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]


@contextmanager
def opened(path):
    """Yields the page, and then asserts that it loaded whole, offline and without errors."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    faults, folder = [], Path(path).parent
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_QUIET)
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.on(
            "console",
            lambda message: message.type in ("error", "warning") and faults.append(message.text),
        )
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append("a script ran"), dialog.dismiss()))
        page.on(
            "request",
            lambda r: r.url.startswith((folder.as_uri(), "data:")) or faults.append(r.url),
        )
        page.goto(Path(path).as_uri())
        yield page
        faults += page.evaluate("[...document.images].filter(i => !i.naturalWidth).map(i => i.src)")
        for link in map(urlparse, page.evaluate("[...document.links].map(a => a.href)")):
            target = Path(unquote(link.path))
            if not (target.is_relative_to(folder) and target.exists()) or (
                link.fragment and not page.locator(f"#{link.fragment}").count()
            ):
                faults.append(link.geturl())
        assert page.evaluate("document.documentElement.scrollWidth") <= 1366
        assert "could not be drawn" not in page.inner_text("body")
        browser.close()
    assert not faults
