"""Building a private engine from the wheel that the plugin's zip carries."""

from __future__ import annotations

import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from . import engine
from .engine import EngineError

# On Linux the PyTorch on PyPI brings several GB of GPU libraries, which we do not use.
CPU_TORCH = ["--extra-index-url", "https://download.pytorch.org/whl/cpu"]
_NAMES = ("python3.13", "python3.12", "python3.11", "python3", "python", "py")
_IS_RECENT = "import sys, ensurepip; sys.exit(sys.version_info < (3, 11))"
_PREFIX = "engine-"


def wheel() -> Path | None:
    return next(engine.HERE.glob("geospclust-*.whl"), None)


def obstacle() -> str | None:
    """Why no engine can be built here, if that is so."""
    if sys.platform == "darwin" and platform.machine() == "x86_64":
        return (
            "PyTorch, which geospclust needs, has no current build for Intel Macs. On Apple "
            "silicon, install geospclust in a native Python and choose that."
        )
    if wheel() is None:
        return "This copy of the plugin carries no engine. Run 'geospclust qgis install' again."
    return None


def _base_python(cancelled: Callable[[], bool]) -> str | None:
    """Inside QGIS, ``sys.executable`` may be QGIS itself."""
    own = [Path(sys.prefix, "python.exe"), Path(sys.prefix, "bin", "python3")]
    for python in (*(str(path) for path in own if path.is_file()), *map(shutil.which, _NAMES)):
        if python and not engine.call([python, "-I", "-c", _IS_RECENT], lambda _: None, cancelled):
            return python
    return None


def _steps(folder: Path, python: str, cancelled: Callable[[], bool]) -> list[list[str]]:
    base, uv = _base_python(cancelled), shutil.which("uv")
    if base:
        create = [base, "-I", "-m", "venv", str(folder)]
    elif uv:
        create = [uv, "venv", "--seed", "--python", "3.12", str(folder)]
    else:
        raise EngineError(
            "No Python 3.11 or later was found. Install one (on Debian or Ubuntu, the package "
            "python3-venv), or uv, and try again."
        )
    pip = [python, "-I", "-m", "pip", "install", "--no-input", "--progress-bar", "off"]
    torch = [[*pip, "--no-deps", *CPU_TORCH, "torch"]] if sys.platform == "linux" else []
    return [create, *torch, [*pip, str(wheel())]]


def install(hear: Callable[[str], None], cancelled: Callable[[], bool]) -> None:
    """Download and record an engine. An earlier one stays until the new one works."""
    if reason := obstacle():
        raise EngineError(reason)
    engine.HOME.mkdir(parents=True, exist_ok=True)
    earlier = list(engine.HOME.glob(f"{_PREFIX}*"))
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=engine.HOME))
    python = str(folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
    unwanted = [folder]
    try:
        for step in _steps(folder, python, cancelled):
            if engine.call(step, hear, cancelled):
                raise EngineError(
                    "The engine could not be installed; the lines above say why. Check the network "
                    "and the free disk space, and try again."
                )
        engine.record(engine.check(python, cancelled))
        unwanted = earlier
    finally:
        for each in unwanted:
            shutil.rmtree(each, ignore_errors=True)
