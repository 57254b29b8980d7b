"""The map and the report, in a real browser with the network off."""

import os
import shutil
from pathlib import Path

import folium
import numpy as np
import pytest

import geospclust as gsc
from geospclust.outputs.colours import region_colour
from geospclust.outputs.pages import view
from tests.helpers import HOSTILE, fit, halves, squares

LEAFLET = Path(os.environ.get("GEOSPCLUST_LEAFLET", "/usr/share/javascript/leaflet"))
LAYERS = {
    "Residuals": "Observed minus fitted",
    "Assignment confidence": "Probability of its region",
    "Hot spots": "Clusters of residuals",
}
PAINTED = """() => [...document.querySelectorAll('.leaflet-gscRows-pane canvas')].some(
    c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(v => v))"""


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

    def open_file(path, expect_requests=False):
        page = context.new_page()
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


@pytest.fixture(scope="module")
def hostile():
    rows = halves()[0].set_axis([HOSTILE] * 300)
    rows[f"kind {HOSTILE}"] = np.resize(["plain", HOSTILE], 300)
    return fit(rows.rename(columns={"y": HOSTILE, "a": f"a {HOSTILE}"}), "auto", y=HOSTILE)


def saved(m, tmp_path):
    m.save(tmp_path / "map.html")
    return tmp_path / "map.html"


@pytest.mark.filterwarnings("ignore:The data has no CRS")
@pytest.mark.parametrize("kind", ["points", "polygons", "no crs"])
def test_regions_tooltips_and_layers(visit, tmp_path, kind):
    rows = (squares if kind == "polygons" else halves)()[0]
    model = fit(rows.set_crs(None, allow_override=True) if kind == "no crs" else rows)
    page = visit(saved(model.explore(leaflet=LEAFLET), tmp_path))
    regions = page.locator("path.gsc-region")
    assert [r.get_attribute("fill") for r in regions.all()] == [region_colour(0), region_colour(1)]
    page.wait_for_function(
        "document.querySelector('.gsc-region').getBoundingClientRect().height > 400"
    )
    assert page.locator(".gsc-fallback").count() == 0
    for layer, heading in LAYERS.items():
        page.get_by_label(layer).check()
        page.wait_for_function(PAINTED)
        assert heading in page.inner_text(".gsc-legend")
        page.get_by_label(layer).uncheck()
        assert heading not in page.inner_text(".gsc-legend")
        page.wait_for_function(f"() => !({PAINTED})()")
    regions.nth(1).hover()
    assert page.inner_text(".leaflet-tooltip").split()[:4] == [
        "Region",
        "1",
        "Rows",
        str(model.regions_["n_obs"][1]),
    ]


def test_a_rows_tooltip(visit, tmp_path):
    model = fit(squares()[0].set_axis([HOSTILE] * 196))
    page = visit(saved(model.explore(leaflet=LEAFLET), tmp_path))
    page.get_by_label("Residuals").check()
    page.mouse.move(500, 300, steps=5)
    assert HOSTILE in page.inner_text(".leaflet-tooltip:has-text('Fitted')")


def test_without_a_network_a_picture_is_shown_and_explained(visit, hostile, tmp_path):
    path = saved(hostile.explore(), tmp_path)
    page = visit(path, expect_requests=True)
    assert page.locator(".gsc-picture path").first.bounding_box()["height"] > 300
    assert all(text in page.inner_text("body") for text in ("no network", HOSTILE, "Region 1"))
    assert page.locator("script[src], link[href]").count() == 2


def test_users_text_is_literal_in_the_map(visit, hostile, tmp_path):
    page = visit(saved(hostile.explore(title=HOSTILE, leaflet=LEAFLET), tmp_path))
    page.locator("path.gsc-region").first.hover()
    assert page.title() == HOSTILE
    assert HOSTILE in page.inner_text(".gsc-legend")
    assert HOSTILE in page.inner_text(".leaflet-tooltip")


@pytest.mark.parametrize("leaflet", [None, LEAFLET])
def test_the_report_is_self_contained_and_literal(visit, hostile, tmp_path, leaflet):
    hostile.report(tmp_path / "r.html", title=HOSTILE, leaflet=leaflet)
    page = visit(tmp_path / "r.html")
    assert page.inner_text("h1") == HOSTILE
    assert f"a {HOSTILE}" in page.locator("figure text").all_text_contents()
    assert page.locator("figure").count() == 9
    assert "random_state=0" in page.inner_text("body")
    drawn = (
        page.frame_locator("iframe").locator("path.gsc-region")
        if leaflet
        else page.locator(".gsc-picture title")
    )
    assert drawn.count() == 2


def test_layers_join_an_existing_map(visit, model, tmp_path):
    m = folium.Map([45.2, 15.06], tiles=None, zoom_start=11)
    m.default_js, m.default_css = (
        [("l", (LEAFLET / "leaflet.js").as_uri())],
        [("c", (LEAFLET / "leaflet.css").as_uri())],
    )
    folium.LayerControl().add_to(m)
    assert model.explore(m) is m
    page = visit(saved(m, tmp_path))
    assert (
        page.locator("path.gsc-region").count(),
        page.locator(".leaflet-control-layers").count(),
    ) == (2, 1)


def test_a_popup_added_to_our_map_works_offline(visit, model, tmp_path):
    m = model.explore(leaflet=LEAFLET)
    office = folium.CircleMarker([45.2, 15.06], popup=folium.Popup("Our office", show=True))
    m.keep_in_front(office.add_to(m))
    assert visit(saved(m, tmp_path)).inner_text(".leaflet-popup-content") == "Our office"


def test_an_icon_added_to_our_map_brings_its_libraries(model):
    m = model.explore()
    assert "awesome-markers.js" not in m.get_root().render()
    folium.Marker([45.2, 15.06], icon=folium.Icon("red")).add_to(m)
    page = m.get_root().render()
    assert [page.count(name) for name in ("awesome-markers.js", "/leaflet.js")] == [1, 1]


def test_thinning_is_admitted_in_the_legend(visit, model, tmp_path, monkeypatch):
    monkeypatch.setattr(view, "MOST_POINTS", 100)
    assert "random 100 of 300 rows" in visit(
        saved(model.explore(leaflet=LEAFLET), tmp_path)
    ).inner_text(".gsc-legend")


@pytest.mark.parametrize(
    "kind",
    [
        "regions",
        "confidence",
        "residuals",
        "moran",
        "selection",
        "history",
        "sensitivities",
        "curves",
        "effect",
    ],
)
def test_every_plot_draws_whatever_the_names(hostile, kind):
    import matplotlib.pyplot as plt

    ax = hostile.plot(kind, feature={"curves": f"kind {HOSTILE}", "effect": "b"}.get(kind))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ax.figure, "_layout_engine", None)
        ax.figure.canvas.draw()
    assert ax.collections or ax.lines
    plt.close(ax.figure)


def test_a_mistyped_plot(model):
    with pytest.raises(gsc.InputError, match="Did you mean 'residuals'"):
        model.plot("residual")
