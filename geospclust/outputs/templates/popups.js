// The little of jQuery that folium's popups and keep_in_front use, so that they work offline.
window.$ = window.$ || function (what) {
  if (typeof what !== "string") {
    return { ready: (run) => setTimeout(run) };
  }
  const holder = document.createElement("div");
  holder.innerHTML = what.trim();
  return [...holder.childNodes];
};
