// On a phone the list of layers would cover the map, so it folds into a button.
const list = map.getContainer().querySelector(".leaflet-control-layers-list");
if (list && !list.closest(".gsc-layers")) {
  const folder = L.DomUtil.create("details", "gsc-layers", list.parentNode);
  folder.innerHTML = "<summary>Layers</summary>";
  folder.open = map.getContainer().clientWidth >= 600;
  folder.append(list);
}
