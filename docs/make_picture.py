"""Take the README's picture, the tops of two reports: ``python -m docs.make_picture``."""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from benchmarks import real

WIDTH = 640

with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
    browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
    page, tops = browser.new_page(viewport={"width": WIDTH, "height": 900}, offline=True), []
    for name in ("Medicaid 2015", "King County"):
        report = Path(folder) / "report.html"
        real.load(name).fit(0, n_jobs=-1).report(report)
        page.goto(report.as_uri())
        first = page.locator("figure").first.bounding_box()
        area = {"x": 0, "y": 0, "width": WIDTH, "height": first["y"] + first["height"] + 8}
        tops.append(Image.open(io.BytesIO(page.screenshot(clip=area, full_page=True))))

both = Image.new("RGB", (2 * WIDTH, max(top.height for top in tops)), "white")
for position, top in enumerate(tops):
    both.paste(top, (position * WIDTH, 0))
both.save(Path(__file__).with_name("report.png"), optimize=True)
