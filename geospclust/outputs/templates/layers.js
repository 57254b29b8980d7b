// The legend and the row layers. `map` and `data` are given; all text in `data` is already escaped.
const container = map.getContainer();
const legend = L.control({ position: "bottomright" });
const box = L.DomUtil.create("div", "gsc-legend");
const showing = new Set();
let canvas;

function key(title, entries) {
  const swatch = ([colour, label]) => `<div><i style="background:${colour}"></i>${label}</div>`;
  return `<h4>${title}</h4>${entries.map(swatch).join("")}`;
}

function refresh() {
  const keys = [...showing].map((colouring) => key(colouring.title, colouring.key));
  const note = data.note ? `<p>${data.note}</p>` : "";
  box.innerHTML = key(data.title, data.regions) + keys.join("") + note;
  container.classList.toggle("gsc-rows-showing", showing.size > 0);
}

function tip(row) {
  const line = ([name, values]) => `<tr><th>${name}</th><td>${values[row]}</td></tr>`;
  return `<table>${Object.entries(data.tips).map(line).join("")}</table>`;
}

function mark(colouring, row) {
  const faint = colouring.classes[row] === colouring.faint;
  const style = {
    renderer: canvas,
    fillColor: colouring.key[colouring.classes[row]][0],
    fillOpacity: faint ? 0.4 : 0.95,
    color: "#444",
    stroke: !faint && data.shapes.length < 5000,
    weight: 0.4,
    radius: (data.shapes.length < 1500 ? 4.5 : data.shapes.length < 8000 ? 3.2 : 2.2) - faint,
    row,
  };
  return (data.areas ? L.polygon : L.circleMarker)(data.shapes[row], style);
}

function layer(position) {
  const colouring = data.colourings[position];
  const group = L.featureGroup();
  group.bindTooltip((marker) => tip(marker.options.row), { sticky: true, className: "foliumtooltip" });
  group.on("add", () => {
    // Marks are made on first use, so that the page opens quickly.
    if (!group.getLayers().length) {
      if (!map.getPane("gscRows")) map.createPane("gscRows").style.zIndex = 450;
      canvas = canvas || L.canvas({ pane: "gscRows" });
      const faint = (row) => colouring.classes[row] === colouring.faint;
      const rows = data.shapes.map((_, row) => row).sort((a, b) => faint(b) - faint(a));
      rows.forEach((row) => group.addLayer(mark(colouring, row)));
    }
    showing.add(colouring);
    refresh();
  });
  group.on("remove", () => {
    showing.delete(colouring);
    refresh();
  });
  return group;
}

// Where the rows are: without a basemap, this is what lets a reader find their way.
function dots() {
  map.createPane("gscDots").style.cssText = "z-index: 440; pointer-events: none";
  const renderer = L.canvas({ pane: "gscDots" });
  const many = data.shapes.length > 8000;
  const style = { renderer, interactive: false, color: "#222", fill: !data.areas, stroke: data.areas };
  Object.assign(style, { radius: many ? 0.9 : 1.6, fillOpacity: many ? 0.3 : 0.5, weight: 0.4, opacity: 0.35 });
  return L.layerGroup(data.shapes.map((shape) => (data.areas ? L.polygon : L.circleMarker)(shape, style)));
}

legend.onAdd = () => box;
legend.addTo(map);
L.DomEvent.disableScrollPropagation(box);
refresh();
return { layer: (position) => (position < 0 ? dots() : layer(position)) };
