"""Opens our pages in Chromium, with no network, to click in them."""

import contextlib
import csv
import re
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


def described(page):
    """The id of the individual in the panel."""
    return int(re.search(r"\d+", page.text_content("#who"))[0])


def spot(page, row):
    """Where in the map that row's dot is."""
    x, y = page.evaluate("row => [dots.x[row], dots.y[row]]", int(row))
    return {"x": x, "y": y}


def listed(page):
    """The ids on the table's page."""
    return [int(text.split()[0]) for text in page.locator("tbody button").all_text_contents()]


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    with open(download.value.path(), newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))
