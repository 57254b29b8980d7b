"""Zones that describe the map well, whether or not their borders are real."""
