"""Takes the manual's picture of explore.html: python make_screenshot.py RUN, for a maze run."""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

with sync_playwright() as driver:
    browser = driver.chromium.launch(
        executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
    )
    page = browser.new_page(viewport={"width": 1100, "height": 720})
    page.goto(Path(sys.argv[1], "explore.html").resolve().as_uri())
    page.click("#map", position={"x": 330, "y": 170})
    page.wait_for_timeout(1500)
    page.screenshot(path=Path(__file__).parent / "figures/explore.png")
