"""Draw the pictures of the guide and the README: ``python -m docs.make_pictures``."""

import io
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

HERE = Path(__file__).parent
WIDTH = 640


def draw_guide(folder: Path) -> list[str]:
    """Run each example that a picture follows, and save its figure under that picture's name."""
    text, names, drawn = (HERE / "guide.md").read_text("utf-8"), {}, []
    for code, name in re.findall(r"```python\n([^`]*)```\n\n!\[.*\]\(pictures/(.*)\)", text):
        exec(code, names)
        plt.savefig(folder / name, dpi=100, bbox_inches="tight")
        plt.close("all")
        drawn.append(name)
    return sorted(drawn)


def draw_reports(path: Path) -> None:
    """The tops of two reports on the real files, side by side."""
    from playwright.sync_api import sync_playwright

    from benchmarks import real

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, tops = browser.new_page(viewport={"width": WIDTH, "height": 900}, offline=True), []
        for name in ("Medicaid 2014", "King County"):
            report = Path(folder) / "report.html"
            real.load(name).fit(0, n_jobs=-1).report(report)
            page.goto(report.as_uri())
            first = page.locator("figure").first.bounding_box()
            area = {"x": 0, "y": 0, "width": WIDTH, "height": first["y"] + first["height"] + 8}
            tops.append(Image.open(io.BytesIO(page.screenshot(clip=area, full_page=True))))
    both = Image.new("RGB", (2 * WIDTH, max(top.height for top in tops)), "white")
    for position, top in enumerate(tops):
        both.paste(top, (position * WIDTH, 0))
    both.save(path, optimize=True)


if __name__ == "__main__":
    draw_guide(HERE / "pictures")
    draw_reports(HERE / "pictures/report.png")
