
// What says where the map is: a basemap if there is a network, towns, and a scale.
function pane(name, height, inert = true) {
  if (!map.getPane(name)) map.createPane(name).style.cssText = `z-index: ${height};` + (inert ? "pointer-events: none" : "");
  return name;
}

function label([text, place], className) {
  const icon = L.divIcon({ className, html: `<span>${text}</span>`, iconSize: [0, 0] });
  return L.marker(place, { icon, interactive: false, keyboard: false, pane: pane("gscLabels", 470) });
}

function basemap() {
  const [url, attribution, maxNativeZoom] = data.basemaps[/^https?:/.test(document.baseURI) ? "served" : "disk"];
  const options = { attribution, maxNativeZoom, maxZoom: 20, className: "gsc-basemap", referrerPolicy: "strict-origin" };
  const tiles = L.tileLayer(url, options);
  const group = L.layerGroup(navigator.onLine ? [tiles] : []);
  addEventListener("online", () => group.addLayer(tiles));
  tiles.on("tileload", () => container.classList.toggle("gsc-on-basemap", map.hasLayer(tiles)));
  group.on("remove", () => container.classList.remove("gsc-on-basemap"));
  return group;
}

// The largest towns whose names clear each other at this zoom.
function towns() {
  const group = L.layerGroup([], { attribution: 'Towns: <a href="https://www.geonames.org">GeoNames</a>' });
  function place() {
    const taken = data.numbers.map(([text, at]) => [text, map.latLngToContainerPoint(at).subtract([0, 24])]);
    const most = taken.length + (narrow ? 10 : 24);
    group.clearLayers();
    for (const town of data.towns) {
      const at = map.latLngToContainerPoint(town[1]);
      const clear = ([text, other]) => Math.abs(at.y - other.y) > 22 || Math.abs(at.x - other.x) > 4 * (text.length + town[0].length) + 12;
      if (taken.length < most && map.getBounds().contains(town[1]) && taken.every(clear)) {
        taken.push([town[0], at]);
        group.addLayer(label(town, "gsc-town"));
      }
    }
  }
  group.on("add", () => map.whenReady(place).on("moveend", place));
  group.on("remove", () => map.off("moveend", place));
  return group;
}

// Leaflet's own scale bar is for maps of the Earth.
if (data.unit) {
  const [unit, inMetres] = data.unit;
  const scale = L.control.scale({ imperial: false });
  scale._updateScales = function (sheetUnits) {
    const most = sheetUnits * unit;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = +([5, 2, 1].find((step) => step * power <= most) * power).toPrecision(1);
    const name = !inMetres ? `${length} map units` : length < 1000 ? `${length} m` : `${length / 1000} km`;
    if (most) this._updateScale(this._mScale, name, length / most);
  };
  scale.addTo(map);
}
