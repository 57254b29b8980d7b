"""A real browser, with the network off."""

import os
import shutil

import numpy as np
import pytest

from tests.helpers import HOSTILE, LEAFLET, fit, halves


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if program is None or not LEAFLET.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "needs Chromium on PATH, and Leaflet in GEOSPCLUST_LEAFLET"
        )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-background-networking"]
        )


@pytest.fixture
def visit(browser):
    """Open a file. The test fails if the page logs an error, opens a dialog or asks the network."""
    context, problems = browser.new_context(offline=True), []

    def open_file(path, expect_requests=False, width=1280):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 720})
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        if not expect_requests:
            page.on("console", lambda line: line.type == "error" and problems.append(line.text))
            page.on("request", lambda r: r.url.startswith("http") and problems.append(r.url))
        page.goto(path.as_uri())
        return page

    yield open_file
    context.close()
    assert not problems


@pytest.fixture(scope="session")
def hostile():
    rows = halves()[0].set_axis([HOSTILE] * 300)
    rows[f"kind {HOSTILE}"] = np.resize(["plain", HOSTILE], 300)
    return fit(rows.rename(columns={"y": HOSTILE, "a": f"a {HOSTILE}"}), "auto", y=HOSTILE)


@pytest.fixture(scope="session")
def drifting():
    """Log prices near Brussels. A square metre adds from 0.1% in the west to 0.5% in the east."""
    rng, rows = np.random.default_rng(200), halves(700)[0]
    east = (rows.geometry.x - 500_000) / 10_000
    rows["area"] = rng.normal(120, 30, 700).round()
    rows["log_price"] = 12 + 0.4 * east + (0.001 + 0.004 * east) * (rows["area"] - 120)
    rows["log_price"] += rng.normal(0, 0.03, 700)
    rows = rows.set_geometry(rows.translate(90_000, 630_000)).set_crs(32631, allow_override=True)
    return fit(rows[["area", "b", "log_price", "geometry"]], "auto", y="log_price")
