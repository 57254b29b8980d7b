"""Building a private engine from the wheel that the plugin's zip carries."""

from __future__ import annotations

import os
import platform
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from . import engine
from .engine import EngineError

# On Linux the PyTorch on PyPI brings several GB of GPU libraries, which we do not use.
CPU_TORCH = ["--extra-index-url", "https://download.pytorch.org/whl/cpu"]
_NAMES = ("python3.13", "python3.12", "python3.11", "python3", "python", "py")
_IS_FIT = "import sys, pip, sqlite3, ssl; sys.exit(sys.version_info < (3, 11))"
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


def _new_folder() -> Path:
    """On Windows it is short, since PyTorch's paths under a profile would pass the limit."""
    local = os.environ.get("LOCALAPPDATA", "")
    home = Path(local, "geospclust") if sys.platform == "win32" and local else engine.HOME
    return home / f"{_PREFIX}{secrets.token_hex(3)}"


def _ways_to_create(folder: Path) -> Iterator[list[str]]:
    """Inside QGIS, ``sys.executable`` may be QGIS itself."""
    own = [Path(sys.prefix, "python.exe"), Path(sys.prefix, "bin", "python3")]
    found = (*(str(path) for path in own if path.is_file()), *map(shutil.which, _NAMES))
    for python in dict.fromkeys(filter(None, found)):
        yield [python, "-I", "-m", "venv", "--clear", str(folder)]
    if uv := shutil.which("uv"):
        yield [uv, "venv", "--seed", "--python", "3.12", str(folder)]


def _lend_libraries(folder: Path) -> None:
    """OSGeo4W's Python finds SSL and SQLite by a start-up script, which a new environment lacks."""
    libraries = Path(os.environ.get("OSGEO4W_ROOT") or folder, "bin")
    packages = folder / "Lib" / "site-packages"
    if libraries.is_dir() and packages.is_dir():
        line = f"import os; os.add_dll_directory({str(libraries)!a})\n"
        (packages / "osgeo4w.pth").write_text(line, "ascii")


def _create(folder: Path, python: str, cancelled: Callable[[], bool]) -> None:
    """Make an environment from the first Python in which pip can work."""

    def works(command: list[str]) -> bool:
        try:
            return not engine.call(command, lambda _: None, cancelled)
        except EngineError:
            return False

    probe = [python, "-I", "-c", _IS_FIT]
    for command in _ways_to_create(folder):
        if works(command):
            if works(probe):
                return
            _lend_libraries(folder)
            if works(probe):
                return
        shutil.rmtree(folder, ignore_errors=True)
    raise EngineError(
        "No Python 3.11 or later with pip and SSL was found. Install one from python.org (on "
        "Debian or Ubuntu, the package python3-venv), or uv, and try again."
    )


def _steps(folder: Path, python: str, cancelled: Callable[[], bool]) -> list[list[str]]:
    """Make the environment, and return the commands that fill it."""
    _create(folder, python, cancelled)
    pip = [python, "-I", "-m", "pip", "install", "--no-input", "--progress-bar", "off"]
    torch = [[*pip, "--no-deps", *CPU_TORCH, "torch"]] if sys.platform == "linux" else []
    return [*torch, [*pip, f"{wheel()}[raster]"]]


def install(hear: Callable[[str], None], cancelled: Callable[[], bool]) -> None:
    """Download and record an engine. An earlier one stays until the new one works."""
    if reason := obstacle():
        raise EngineError(reason)
    folder, before = _new_folder(), Path(engine.recorded() or "").parent.parent
    folder.parent.mkdir(parents=True, exist_ok=True)
    # Other profiles keep their engines beside ours on Windows, so there only the recorded one goes.
    earlier = list(engine.HOME.glob(f"{_PREFIX}*"))
    earlier += [before] * (before.parent == folder.parent and before.name.startswith(_PREFIX))
    python = str(folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python"))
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
