"""Take the README's picture, the top of a report: ``python -m docs.make_picture``."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks import real

with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
    report = Path(folder) / "report.html"
    real.load("Taxi").fit(0, n_jobs=-1).report(report)
    browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1000, "height": 760}, offline=True)
    page.goto(report.as_uri())
    end = page.locator("h2").first.bounding_box()["y"]
    area = {"x": 0, "y": 0, "width": 1000, "height": end - 10}
    page.screenshot(path=Path(__file__).with_name("report.png"), clip=area, full_page=True)
