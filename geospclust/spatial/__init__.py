"""Projection, neighbour graphs and region polygons."""
