"""Finding the engine, a Python that has geospclust, and running programs that can be cancelled."""

from __future__ import annotations

import configparser
import json
import os
import queue
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
# In the profile, whose plugins are in python/plugins, so that it outlasts an upgrade.
HOME = HERE.parents[2] / "geospclust"
# QGIS points these at its own Python and libraries.
_CLEARED = ("PYTHONHOME", "PYTHONPATH", "PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH")
_GRACE, _POLL = 2.0, 0.1  # seconds
_REMEDY = (
    "Choose Plugins > geospclust > Set up the engine, or run 'geospclust qgis install' in the "
    "Python that has geospclust."
)


class EngineError(Exception):
    """Its message is for the user."""


class CancelledError(Exception):
    """The user cancelled, and the program has ended."""


def version() -> str:
    metadata = configparser.ConfigParser(interpolation=None)
    metadata.read(HERE / "metadata.txt", encoding="utf-8")
    return metadata.get("general", "version", fallback="unknown")


def recorded() -> str | None:
    try:
        return str(json.loads((HOME / "engine.json").read_text("utf-8"))["python"])
    except (OSError, ValueError, LookupError, TypeError):
        return None


def record(python: str) -> None:
    HOME.mkdir(parents=True, exist_ok=True)
    (HOME / "engine.json").write_text(json.dumps({"python": python}), "utf-8")


def _pass_on(stream: Any, lines: queue.Queue[str | None]) -> None:
    with stream:
        for line in stream:
            lines.put(line.decode("utf-8", "replace").rstrip())
    lines.put(None)


def _end(process: subprocess.Popen[bytes]) -> None:
    """Close its input, which asks the engine to stop; then insist."""
    assert process.stdin is not None
    process.stdin.close()
    for insist in (process.terminate, process.kill):
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE)
            return
        insist()
    process.wait()


def call(
    command: list[str],
    hear: Callable[[str], None],
    cancelled: Callable[[], bool],
    folder: Path | None = None,
    output: Any = None,
) -> int:
    """Run a program, and hear each line of its errors, and of its output unless that has a file."""
    try:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env={name: value for name, value in os.environ.items() if name not in _CLEARED},
            stdin=subprocess.PIPE,
            stdout=output or subprocess.PIPE,
            stderr=subprocess.PIPE if output else subprocess.STDOUT,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise EngineError(f"{command[0]} cannot be started: {error.strerror}.") from None
    lines: queue.Queue[str | None] = queue.Queue()
    stream = process.stderr if output else process.stdout
    threading.Thread(target=_pass_on, args=(stream, lines), daemon=True).start()
    try:
        while not cancelled():
            try:
                line = lines.get(timeout=_POLL)
            except queue.Empty:
                line = None if process.poll() is not None and lines.empty() else ""
            if line is None:
                return process.wait()
            if line:
                hear(line)
        raise CancelledError
    finally:
        _end(process)


def _command(python: str) -> list[str]:
    # Not -I, which would hide a package installed with pip's --user.
    return [python, "-E", "-P", "-X", "utf8", "-m", "geospclust"]


def _of_this_version(python: str | None, cancelled: Callable[[], bool]) -> str:
    """That Python, if it has the plugin's version of geospclust."""
    if python is None:
        raise EngineError(f"geospclust has no engine yet. {_REMEDY}")
    said: list[str] = []
    try:
        call([*_command(python), "--version"], said.append, cancelled)
    except EngineError as error:
        raise EngineError(f"The engine is missing. {error} {_REMEDY}") from None
    found = [line.split()[1] for line in said if line.startswith("geospclust ")]
    if not found:
        raise EngineError(
            f"{python} is no Python 3.11 or later with a working geospclust. {_REMEDY}"
        )
    if found[0] != version():
        raise EngineError(
            f"The plugin is version {version()}, but its engine in {python} is {found[0]}. "
            f"{_REMEDY}"
        )
    return python


def check(python: str | None, cancelled: Callable[[], bool] = bool) -> str:
    """That Python, if it is of this version and its libraries load, which takes seconds."""
    said: list[str] = []
    python = _of_this_version(python, cancelled)
    loading = [python, "-E", "-P", "-c", "import geospclust.estimator"]
    if call(loading, said.append, cancelled):
        raise EngineError(
            f"{python} has geospclust, but cannot load its libraries: {''.join(said[-1:])}. "
            "Install "
            "it again there. On Windows, PyTorch also needs Microsoft's Visual C++ Redistributable."
        )
    return python


def run(
    arguments: list[str],
    folder: Path,
    on_event: Callable[[dict[str, Any]], None],
    cancelled: Callable[[], bool],
) -> str:
    """Run one command in this folder. Returns what it printed."""
    command = [*_command(_of_this_version(recorded(), cancelled)), *arguments]
    heard: dict[str, str] = {}

    def hear(line: str) -> None:
        try:
            event = json.loads(line)
            heard[event["event"]] = event.get("message", "")
        except (ValueError, LookupError, TypeError):
            heard["noise"] = line
        else:
            on_event(event)

    with (folder / "printed.txt").open("w+", encoding="utf-8", errors="replace") as printed:
        flags = ["--progress=json", "--watch-stdin"]
        status = call([*command, *flags], hear, cancelled, folder, printed)
        if "done" not in heard:
            raise EngineError(
                heard.get("error")
                or f"The engine ended early, with status {status}. It may have run out of memory: "
                f"try fewer features or covariates. {heard.get('noise', '')}"
            )
        printed.seek(0)
        return printed.read()
