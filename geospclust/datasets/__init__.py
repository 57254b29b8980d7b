"""Simulated designs with a known truth, and real samples."""

from geospclust.datasets.real import load_ames, load_king_county
from geospclust.datasets.simulated import SETTINGS, Simulation, simulate

__all__ = ["SETTINGS", "Simulation", "load_ames", "load_king_county", "simulate"]
