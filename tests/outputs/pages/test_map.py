"""The interactive map, in a real browser."""

import io
import re

import folium
import numpy as np
import pytest
from matplotlib.image import imsave

from geospclust.outputs.colours import PALETTE
from geospclust.outputs.pages import view
from tests.helpers import HOSTILE, LEAFLET, fit, halves, squares

LAYERS = {
    "Residuals": "Observed minus fitted",
    "Assignment confidence": "Probability of its region",
    "Hot spots": "Clusters of residuals",
}
PAINTED = """() => [...document.querySelectorAll('.leaflet-gscRows-pane canvas')].some(
    c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(v => v))"""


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
    assert [r.get_attribute("fill") for r in regions.all()] == list(PALETTE[:2])
    page.wait_for_function(
        "document.querySelector('.gsc-region').getBoundingClientRect().height > 400"
    )
    assert page.locator(".gsc-fallback").count() == 0
    assert re.match(r"\d+ (k?m|map units)", page.inner_text(".leaflet-control-scale"))
    band = page.locator(".gsc-legend div", has_text="pale:").locator("i")
    assert band.evaluate("e => e.style.backgroundColor").startswith("rgba(0, 114, 178")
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


def test_thinning_is_admitted_in_the_legend(visit, rows, tmp_path, monkeypatch):
    monkeypatch.setattr(view, "MOST_POINTS", 100)
    model = fit(rows, 1)
    assert "random 100 of 300 rows" in visit(
        saved(model.explore(leaflet=LEAFLET), tmp_path)
    ).inner_text(".gsc-legend")


def test_a_real_border_its_band_and_a_click(visit, model, tmp_path):
    page = visit(saved(model.explore(leaflet=LEAFLET), tmp_path))
    assert page.locator("path.gsc-border.gsc-real").count() == 1
    assert page.locator("path.gsc-band").count() >= 1
    assert "real border" in page.inner_text(".gsc-legend")
    page.locator("path.gsc-region").nth(1).click()
    found = re.search(
        r"1 more a changes y by (\S+) .* here, and by (\S+) else", page.inner_text(".gsc-popup")
    )
    assert [float(v.replace("−", "-")) for v in found.groups()] == pytest.approx([2, -2], abs=0.1)
    page.get_by_label("Borders", exact=True).uncheck()
    assert "real border" not in page.inner_text(".gsc-legend").replace("real borders", "")


def test_a_border_that_is_not_real_is_dashed(visit, rows, tmp_path):
    model = fit(rows.assign(y=rows["b"] + np.sin(np.arange(300) * 7.7) + rows.geometry.x / 5000))
    page = visit(saved(model.explore(leaflet=LEAFLET), tmp_path))
    assert page.locator("path.gsc-border").get_attribute("stroke-dasharray")
    assert page.locator("path.gsc-real, path.gsc-band").count() == 0


@pytest.mark.parametrize("width", [1280, 360])
def test_drift_opens_on_the_level_and_shows_one_layer_at_a_time(visit, drifting, tmp_path, width):
    page = visit(saved(drifting.explore(leaflet=LEAFLET), tmp_path), width=width)
    assert "What location adds to price" in page.inner_text(".gsc-legend")
    assert "Brussels" in page.locator(".gsc-town").all_text_contents()
    boxes = [each.bounding_box() for each in page.locator(".leaflet-control").all()]
    assert sum(box["width"] * box["height"] for box in boxes) < 0.3 * width * 720
    if width < 600:
        page.get_by_text("Layers").click()
    assert page.get_by_label("Effect of b").count() == 0
    page.get_by_label("Effect of area").check()
    page.wait_for_function(
        "!document.querySelector('.gsc-legend').innerText.includes('location adds')"
    )
    assert "Change in price for 10 more area" in page.inner_text(".gsc-legend")
    page.wait_for_function(
        "![...document.querySelectorAll('label')].find(l => "
        "/adds/.test(l.innerText)).control.checked"
    )


@pytest.mark.parametrize(
    ("served", "tiles", "host"),
    [
        (True, None, "tile.openstreetmap.org"),
        (False, None, "arcgisonline.com"),
        (True, False, None),
    ],
)
def test_the_basemap_keeps_to_its_providers_terms(browser, drifting, tmp_path, served, tiles, host):
    """Every request is answered by the test itself."""
    path, tile, asked = (
        saved(drifting.explore(leaflet=LEAFLET, tiles=tiles), tmp_path),
        io.BytesIO(),
        [],
    )
    imsave(tile, np.zeros((256, 256)), format="png")

    def answer(route):
        if route.request.url.endswith("map.html"):
            return route.fulfill(path=path)
        asked.append(route.request)
        return route.fulfill(body=tile.getvalue(), content_type="image/png")

    with browser.new_context() as context:
        context.route(re.compile("^http"), answer)
        context.add_init_script("Object.defineProperty(navigator, 'onLine', {value: true})")
        page = context.new_page()
        page.goto("https://maps.example/map.html" if served else path.as_uri())
        assert bool(asked) == bool(host)
        if host:
            page.wait_for_selector(".gsc-on-basemap")
            assert all(host in request.url for request in asked)
            assert ("referer" in asked[0].headers) == served
            assert "OpenStreetMap" in page.inner_text(".leaflet-control-attribution")
