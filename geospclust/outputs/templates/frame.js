// Show the data beside the legend, or on a phone above it.
const { x: width, y: height } = map.getSize();
const clear = width >= 800 ? [280, 20] : [10, width < 600 ? height / 4 : 20];
map.fitBounds(corners, { paddingTopLeft: [10, 20], paddingBottomRight: clear });
