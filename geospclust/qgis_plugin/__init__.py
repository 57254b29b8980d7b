"""The QGIS plugin: Processing tools that run the command line in another Python.

PyTorch or a second GDAL loaded into QGIS can break it, so this folder imports only ``qgis`` and the
standard library, and must run on the Python 3.9 that some QGIS builds have.
"""

from __future__ import annotations

from typing import Any


def classFactory(iface: Any) -> Any:
    from .plugin import Plugin

    return Plugin(iface)
