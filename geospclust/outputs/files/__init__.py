"""GIS files and tables, a module for each format or concern."""
