"""GIS files, saved models, the map, plots and the report."""
