"""Opens our pages in Chromium, with no network, to click in them."""

import contextlib
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright


@contextlib.contextmanager
def opened(path, **device):
    """The page. Any error in its script, or any request, fails the test."""
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    program, faults = next(found, None) or pytest.skip("Chromium is not installed"), []
    with sync_playwright() as driver:
        flags = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = driver.chromium.launch(executable_path=program, args=flags)
        page = browser.new_page(**device)
        page.on("pageerror", faults.append)
        page.on("request", lambda made: made.url.startswith("file:") or faults.append(made.url))
        page.goto(Path(path).resolve().as_uri())
        yield page
        browser.close()
    assert not faults


def facts(page):
    names, values = (page.locator(f"#facts {tag}").all_text_contents() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))


def spot(page, row):
    """Where in the map that row's dot is."""
    x, y = page.evaluate("row => ['x', 'y'].map(a => dots[a][dots.rows.indexOf(row)])", row)
    return {"x": x, "y": y}
