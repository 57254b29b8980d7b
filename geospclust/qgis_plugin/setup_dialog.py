"""The dialog that sets the engine up. Nothing is downloaded until the user agrees."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtWidgets import (
    QDialog,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QMessageBox,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
)

from . import engine, installer

_ABOUT = (
    "geospclust does its work in a Python of its own, the engine, so that its libraries cannot "
    "disturb QGIS. Let the plugin install one, or choose a Python that has geospclust already."
)
_CONSENT = (
    "This downloads PyTorch, GeoPandas and the other libraries that geospclust needs from pypi.org "
    "and, on Linux, download.pytorch.org. They take about 2 GB in\n{}\n\nQGIS's own Python is not "
    "changed. Go ahead?"
)


class SetupDialog(QDialog):
    said = pyqtSignal(str)
    ended = pyqtSignal(str)

    def __init__(self, parent: Any = None) -> None:
        super().__init__(parent)
        self.setWindowTitle("Set up the geospclust engine")
        self.resize(620, 400)
        self._stop = threading.Event()
        self.status, self.log, self.bar = QLabel(), QPlainTextEdit(), QProgressBar()
        self.log.setReadOnly(True)
        self.bar.setRange(0, 0)
        self.download, self.choose = QPushButton("Install…"), QPushButton("Choose a Python…")
        self.leave = QPushButton()
        layout, buttons = QVBoxLayout(self), QHBoxLayout()
        for label in (QLabel(_ABOUT), self.status):
            label.setWordWrap(True)
            label.setTextFormat(Qt.TextFormat.PlainText)
            layout.addWidget(label)
        layout.addWidget(self.log)
        layout.addWidget(self.bar)
        layout.addLayout(buttons)
        actions = (self.download, self._ask), (self.choose, self._pick), (self.leave, self.reject)
        for button, action in actions:
            button.clicked.connect(lambda _, action=action: action())
            buttons.addWidget(button)
        self.said.connect(self.log.appendPlainText)
        self.ended.connect(self._show)
        python = engine.recorded()
        self._show(f"The engine is {python}." if python else "There is no engine yet.")

    def _show(self, status: str, busy: bool = False) -> None:
        self.busy = busy
        self.status.setText(status)
        self.bar.setVisible(busy)
        self.download.setEnabled(not busy)
        self.choose.setEnabled(not busy)
        self.leave.setText("Cancel" if busy else "Close")

    def _in_background(self, status: str, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
                outcome = "The engine is ready. Look for geospclust in the Processing Toolbox."
            except engine.CancelledError:
                outcome = "Cancelled. Nothing was changed."
            except (engine.EngineError, OSError) as error:
                outcome = str(error)
            self.ended.emit(outcome)

        self._stop.clear()
        self._show(status, busy=True)
        threading.Thread(target=run, daemon=True).start()

    def _ask(self) -> None:
        if reason := installer.obstacle():
            self._show(reason)
            return
        yes, no = QMessageBox.StandardButton.Yes, QMessageBox.StandardButton.No
        if (
            QMessageBox.question(self, "Download?", _CONSENT.format(engine.HOME), yes | no, no)
            == yes
        ):
            self._in_background(
                "Installing. This takes a few minutes.",
                lambda: installer.install(self.said.emit, self._stop.is_set),
            )

    def _pick(self) -> None:
        # An environment's Python is a link, and what it points to lacks the packages.
        python = QFileDialog.getOpenFileName(
            self, "A Python that has geospclust", options=QFileDialog.Option.DontResolveSymlinks
        )[0]
        if python:
            self._in_background(
                "Checking…", lambda: engine.record(engine.check(python, self._stop.is_set))
            )

    def reject(self) -> None:
        if self.busy:
            self._stop.set()
        else:
            super().reject()
