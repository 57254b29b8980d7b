"""The interactive map."""

from __future__ import annotations

import json
import re
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

import folium
import numpy as np
import shapely
from folium.map import Layer
from folium.template import Template

from geospclust.diagnostics.findings import Findings
from geospclust.diagnostics.moran import SPOTS
from geospclust.diagnostics.wording import number
from geospclust.errors import InputError
from geospclust.outputs import colours
from geospclust.outputs.atomic import expanded
from geospclust.outputs.pages.picture import picture
from geospclust.outputs.pages.view import View, key_figures, rings, view_of
from geospclust.outputs.templating import TEMPLATES, inert

_CONFIDENCE_BREAKS = (0.5, 0.7, 0.9, 0.99)


def _page(element: folium.Element) -> folium.Figure:
    return cast("folium.Figure", element.get_root())


class _Verbatim(folium.Element):
    """Text that folium must not treat as a template."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.text = text

    def render(self, **kwargs: Any) -> str:
        return self.text


def _source(name: str) -> str:
    return TEMPLATES.loader.get_source(TEMPLATES, name)[0]  # type: ignore[union-attr]


def _needs_libraries(element: folium.Element) -> bool:
    """Whether something added to a map relies on the libraries that folium usually loads."""
    return (
        isinstance(element, folium.Icon)
        or type(element).__module__.startswith("folium.plugins")
        or (isinstance(element, folium.GeoJson) and not element.embed)
        or any(map(_needs_libraries, element._children.values()))
        or (isinstance(element, folium.Marker) and isinstance(element.icon, folium.Icon))
    )


class _GuardedMap(folium.Map):
    """A map that loads no more than it needs, and runs no script if Leaflet fails to load."""

    default_js = folium.Map.default_js[:1]
    default_css = folium.Map.default_css[:1]
    glyphicons_css = ""

    def render(self, **kwargs: Any) -> Any:
        if _needs_libraries(self):  # each list starts with Leaflet, which is seen to already
            self.default_js = list(dict(self.default_js + folium.Map.default_js[1:]).items())
            self.default_css = list(dict(self.default_css + folium.Map.default_css[1:]).items())
            self.glyphicons_css = getattr(folium.Map, "glyphicons_css", "")
        script = _page(self).script
        script.add_child(_Verbatim(f"{_source('popups.js')}\nif (window.L) {{"), name="guard_open")
        script._children.pop("guard_close", None)
        super().render(**kwargs)
        script.add_child(_Verbatim("}"), name="guard_close")


class _Script(folium.MacroElement):
    """Our own JavaScript, which is given the map as ``map``."""

    def __init__(self, code: str, m: folium.Map) -> None:
        super().__init__()
        self.code, self.map_name = code, m.get_name()

    def render(self, **kwargs: Any) -> Any:
        text = f"var {self.get_name()} = (function (map) {{{self.code}}})({self.map_name});"
        _page(self).script.add_child(_Verbatim(text), name=self.get_name())


class _RowLayer(Layer):
    """One colouring of the rows, or at position -1 plain dots. All share one copy of the data."""

    _template = Template(
        "{% macro script(this, kwargs) %}"
        "var {{ this.get_name() }} = {{ this.source.get_name() }}.layer({{ this.position }});"
        "{% endmacro %}"
    )

    def __init__(self, name: str, source: _Script, position: int) -> None:
        super().__init__(name=name, overlay=True, show=position < 0)
        self.source, self.position = source, position


def leaflet_files(folder: str | Path) -> tuple[str, str]:
    """The script and the style sheet in a local copy of Leaflet."""
    folder = expanded(folder)
    folder = folder.parent if folder.is_file() else folder
    for place in (folder, folder / "dist"):
        if (place / "leaflet.js").is_file() and (place / "leaflet.css").is_file():
            script, style = (
                (place / f"leaflet.{kind}").read_text("utf-8") for kind in ("js", "css")
            )
            return re.sub(r"//# sourceMappingURL=\S+", "", script), re.sub(
                r"url\([^)]*\)", "none", style
            )
    raise InputError(
        f"There is no leaflet.js with leaflet.css in {str(folder)!r}. Get them with 'npm install "
        "leaflet' and name node_modules/leaflet, or install Debian's libjs-leaflet and name "
        "/usr/share/javascript/leaflet."
    )


def _classes(title: str, values: np.ndarray, breaks: Any, ramp: str, show: Any) -> dict[str, Any]:
    edges = [show(edge) for edge in breaks]
    between = [f"{low} to {high}" for low, high in pairwise(edges)]
    labels = [f"under {edges[0]}", *between, f"over {edges[-1]}"]
    return {
        "title": title,
        "key": list(zip(colours.ramp(ramp, len(labels)), labels, strict=True)),
        "classes": np.digitize(values, breaks).tolist(),
    }


def _colourings(findings: Findings, view: View) -> dict[str, dict[str, Any]]:
    result = findings.result
    residual, spots = result.residual[view.rows], findings.spots()["spot"].to_numpy()[view.rows]
    step = float(f"{np.quantile(np.abs(residual), 0.38) or 1:.1g}")
    kind = result.predictor.family.residual_name
    return {
        "Residuals": _classes(
            kind, residual, step * np.array([-3, -1, 1, 3]), colours.RESIDUALS, "{:,g}".format
        ),
        "Assignment confidence": _classes(
            "Probability of its region",
            result.prob[view.rows],
            _CONFIDENCE_BREAKS,
            colours.CONFIDENCE,
            "{:.0%}".format,
        ),
        "Hot spots": {
            "title": "Clusters of residuals",
            "key": [(colours.SPOT_COLOURS[spot], spot) for spot in SPOTS],
            "classes": [SPOTS.index(spot) for spot in spots],
            "faint": len(SPOTS) - 1,
        },
    }


def _base_map(
    findings: Findings, view: View, title: str, tiles: Any, leaflet: str | Path | None
) -> folium.Map:
    planar: dict[str, Any] = {} if view.geographic else {"crs": "Simple", "minZoom": -5}
    m = _GuardedMap(tiles=None, control_scale=view.geographic, zoomSnap=0.25, maxZoom=20, **planar)
    if tiles is not None:
        (tiles if isinstance(tiles, folium.TileLayer) else folium.TileLayer(tiles)).add_to(m)
    root = _page(m)
    root.header.add_child(_Verbatim(f"<title>{inert(title)}</title>"))
    if leaflet is not None:
        m.default_js, m.default_css = [], []
        root.header.add_child(
            _Verbatim("<script>{}</script><style>{}</style>".format(*leaflet_files(leaflet)))
        )
    key = _region_key(findings)
    root.html.add_child(
        _Verbatim(
            TEMPLATES.get_template("fallback.html").render(
                title=title, picture=picture(findings, view), key=key
            )
        )
    )
    return m


def _region_key(findings: Findings) -> list[tuple[str, str]]:
    sizes = findings.regions["n_obs"]
    return [(colours.region_colour(k), f"Region {k} ({n:,} rows)") for k, n in enumerate(sizes)]


def _add_regions(m: folium.Map, findings: Findings, view: View) -> None:
    name = findings.result.predictor.response.name
    figures = key_figures(findings)
    features = [
        {
            "type": "Feature",
            "id": k,
            "properties": row.set_axis([f"f{i}" for i in range(len(row))]).to_dict(),
            "geometry": shapely.geometry.mapping(shapely.transform(view.regions[k], view.placed)),
        }
        for k, row in figures.iterrows()
    ]
    aliases = [
        inert(f"Mean {name}" if heading == "Mean" else heading) for heading in figures.columns
    ]
    folium.GeoJson(
        {"type": "FeatureCollection", "features": features},
        name="Regions",
        style_function=lambda f: {
            "fillColor": colours.region_colour(int(f["id"])),
            "fillOpacity": 0.75,
            "color": "#333",
            "weight": 1.2,
            "className": "gsc-region",
        },
        tooltip=folium.GeoJsonTooltip(list(features[0]["properties"]), aliases),
    ).add_to(m)


def _add_rows(m: folium.Map, findings: Findings, view: View, title: str) -> None:
    result, name = findings.result, findings.result.predictor.response.name
    colourings = _colourings(findings, view)
    shapes = (
        view.placed(view.xy)[:, ::-1].tolist()
        if view.areas is None
        else [[view.placed(r)[:, ::-1].tolist() for r in rings(a)] for a in view.areas]
    )
    data = {
        "title": inert(title),
        "note": view.note,
        "regions": _region_key(findings),
        "areas": view.areas is not None,
        "shapes": shapes,
        "colourings": list(colourings.values()),
        "tips": {
            "Row": [inert(str(label)[:200]) for label in result.rows.geometry.index[view.rows]],
            "Region": result.labels[view.rows].tolist(),
            "Confidence": [f"{p:.0%}" for p in result.prob[view.rows]],
            inert(f"Observed {name}"): [number(v) for v in result.rows.observed[view.rows]],
            "Fitted": [number(v) for v in result.fitted[view.rows]],
        },
    }
    code = _source("layers.js")
    source = _Script(f"const data = {json.dumps(data, separators=(',', ':'))};\n{code}", m)
    source.add_to(m)
    _page(m).header.add_child(
        _Verbatim(f"<style>{TEMPLATES.get_template('map.css').render()}</style>"), name="gsc_style"
    )
    for position, label in enumerate(["Observations", *colourings], start=-1):
        _RowLayer(label, source, position).add_to(m)


def explore(
    findings: Findings,
    m: folium.Map | None,
    title: str | None,
    tiles: Any,
    leaflet: str | Path | None,
) -> folium.Map:
    """Make the map, or add our layers to one."""
    view, title = (
        view_of(findings),
        title or f"Regions for {findings.result.predictor.response.name}",
    )
    if not view.geographic and (tiles is not None or (m is not None and m.crs != "Simple")):
        raise InputError(
            "Data with no CRS, or around a pole, cannot go on a basemap. Call explore() without "
            "one."
        )
    if m is None:
        m = _base_map(findings, view, title, tiles, leaflet)
        m.fit_bounds(view.placed(view.bounds.reshape(2, 2))[:, ::-1].tolist(), padding=(20, 20))

    _add_regions(m, findings, view)
    _add_rows(m, findings, view, title)
    # A layer control must come after the layers that it lists.
    controls = [key for key, child in m._children.items() if isinstance(child, folium.LayerControl)]
    (m._children.pop(controls[0]) if controls else folium.LayerControl(collapsed=False)).add_to(m)
    return m
