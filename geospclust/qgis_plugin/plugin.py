"""What the plugin adds to QGIS: the Processing provider and one menu item."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from . import engine
from .tools import Evaluate, FindRegions, Predict, Surface

_MENU = "&geospclust"


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "geospclust"

    def name(self) -> str:
        return "geospclust"

    def icon(self) -> QIcon:
        return QIcon(str(engine.HERE / "icon.svg"))

    def loadAlgorithms(self) -> None:
        for tool in (FindRegions, Predict, Surface, Evaluate):
            self.addAlgorithm(tool())


class Plugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Provider | None = None
        self.action: Any = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        from qgis.PyQt.QtWidgets import QAction, QPushButton

        self.initProcessing()
        if self.iface is None:
            return
        self.action = QAction("Set up the engine…", self.iface.mainWindow())
        self.action.triggered.connect(self.set_up)
        self.iface.addPluginToMenu(_MENU, self.action)
        if engine.recorded() is None:
            bar = self.iface.messageBar()
            notice = bar.createMessage(
                "geospclust", "Its tools need an engine before they can run."
            )
            button = QPushButton("Set up…", notice)
            button.clicked.connect(self.set_up)
            notice.layout().addWidget(button)
            bar.pushWidget(notice, duration=0)

    def set_up(self, *_: object) -> None:
        from .setup_dialog import SetupDialog

        SetupDialog(self.iface.mainWindow()).exec()

    def unload(self) -> None:
        if self.action is not None:
            self.iface.removePluginMenu(_MENU, self.action)
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
        self.provider = self.action = None
