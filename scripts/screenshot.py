"""Save the plot of an HTML page as a PNG, with Chromium: screenshot.py PAGE.html PICTURE.png."""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    names = ["chromium", "chromium-browser", "google-chrome"]
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        sys.exit(f"None of {names} is on the PATH. Install Chromium.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
        page = browser.new_page(
            offline=True, viewport={"width": 1000, "height": 600}, device_scale_factor=1.5
        )
        page.goto(source.resolve().as_uri())
        page.wait_for_selector(".legend")
        page.locator(".plotly-graph-div").screenshot(path=target)
        browser.close()
