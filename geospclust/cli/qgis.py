"""``geospclust qgis install``, and the zip for QGIS's own installer."""

from __future__ import annotations

import configparser
import json
import os
import re
import shutil
import sys
import zipfile
from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

from geospclust import __version__
from geospclust.errors import InputError
from geospclust.outputs.atomic import replacing, scratch_folder

# Not "geospclust", which would hide the package if QGIS's Python had it.
NAME = "geospclust_qgis"
_SECTION = "[PythonPlugins]"


def _plugin_files() -> dict[str, bytes]:
    source = resources.files("geospclust") / "qgis_plugin"
    files = {file.name: file.read_bytes() for file in source.iterdir() if file.is_file()}
    files["metadata.txt"] += f"version={__version__}\n".encode()
    return files


def write_zip(wheel: str, path: str) -> None:
    """The plugin, with the wheel from which it can set its engine up."""
    files = _plugin_files() | {Path(wheel).name: Path(wheel).read_bytes()}
    with replacing(Path(path)) as new, zipfile.ZipFile(new, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(f"{NAME}/{name}", content)


def _default_profile() -> Path:
    """The profile that the newest QGIS will open."""
    home = {
        "win32": os.environ.get("APPDATA", "~/AppData/Roaming"),
        "darwin": "~/Library/Application Support",
    }.get(sys.platform, os.environ.get("XDG_DATA_HOME") or "~/.local/share")
    for profiles in sorted(Path(home).expanduser().glob("QGIS/QGIS[3-9]/profiles"), reverse=True):
        settings = configparser.ConfigParser(interpolation=None, strict=False)
        settings.read(profiles / "profiles.ini", encoding="utf-8")
        # From 3.32 QGIS opens the profile used last, unless its selection policy is 1.
        keys = ["lastProfile"] * (settings.get("core", "selectionPolicy", fallback="0") != "1")
        names = [settings.get("core", key, fallback="") for key in (*keys, "defaultProfile")]
        for name in filter(None, [*names, "default"]):
            if (profiles / name).is_dir():
                return profiles / name
    raise InputError(
        "No QGIS profile was found. Start QGIS once, or name the folder with --profile: QGIS shows "
        "it under Settings > User Profiles > Open Active Profile Folder."
    )


def _enable(profile: Path) -> None:
    """Tick the plugin in the profile's settings. Editing them as text changes nothing else."""
    maker = "qgis.org" if sys.platform == "darwin" else "QGIS"
    for path in list(profile.glob("*/QGIS[3-9].ini")) or [profile / maker / "QGIS3.ini"]:
        text = path.read_bytes().decode("latin-1") if path.exists() else ""
        end = "\r\n" if "\r\n" in text else "\n"
        text = re.sub(rf"(?m)^{NAME}=.*\n?", "", text)
        if _SECTION not in text.splitlines():
            text += end * bool(text) + _SECTION + end
        text = re.sub(rf"(?m)^{re.escape(_SECTION)}(?=\r?$)", f"{_SECTION}{end}{NAME}=true", text)
        with replacing(path) as new:
            new.write_bytes(text.encode("latin-1"))


def run(arguments: Namespace) -> dict[str, Any]:
    profile = arguments.profile or _default_profile()
    target = profile / "python" / "plugins" / NAME
    target.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(profile) as scratch:
        (new := Path(scratch, NAME)).mkdir()
        for name, content in _plugin_files().items():
            (new / name).write_bytes(content)
        if os.path.lexists(target):
            shutil.move(target, Path(scratch, "earlier"))
        shutil.move(new, target)
    # Outside the plugin's folder, which QGIS deletes when it upgrades the plugin.
    with replacing(profile / "geospclust" / "engine.json") as record:
        record.write_text(json.dumps({"python": sys.executable}), encoding="utf-8")
    _enable(profile)
    print(
        f"Installed in {target}.\nRestart QGIS, and look for geospclust in the Processing Toolbox. "
        "If it is not there, tick it under Plugins > Manage and Install Plugins."
    )
    return {"outputs": [str(target.absolute())]}
