"""Takes the picture of a maze run's explore.html: python -m benchmarks.manual.screenshot RUN"""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

with sync_playwright() as driver:
    browser = driver.chromium.launch(
        executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
    )
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.goto(Path(sys.argv[1], "explore.html").resolve().as_uri())
    page.evaluate("byId('replay').hidden = true")  # it has the path of this machine
    page.wait_for_timeout(1500)
    top = {"x": 0, "y": 0, "width": 1280, "height": 790}
    page.screenshot(path=Path(__file__).parents[2] / "docs/figures/explore.png", clip=top)
