"""Writing files so that a failure or Ctrl-C leaves earlier ones whole."""

from __future__ import annotations

import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from geospclust.errors import InputError

# Left beside a new shapefile, these would describe the old one.
_SIDECARS = (".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block has ended."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is None
    ):
        yield
        return
    received: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
    if received:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files all move into ``folder`` if the block succeeds."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".geospclust-", dir=folder)
    except OSError as error:
        raise InputError(
            f"Cannot write in {str(folder)!r}: {error.strerror}. Choose another folder."
        ) from None
    with scratch as name:
        yield Path(name)
        files = sorted(Path(name).iterdir())
        for file in files:
            if (folder / file.name).is_dir():
                raise InputError(f"{str(folder / file.name)!r} is a folder. Choose another name.")
        with _uninterrupted():
            for file in files:
                file.replace(folder / file.name)
            for shapefile in (file for file in files if file.suffix.lower() == ".shp"):
                for stale in {shapefile.with_suffix(suffix) for suffix in _SIDECARS} - set(files):
                    (folder / stale.name).unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes ``path`` if the block succeeds."""
    with staged(path.parent) as scratch:
        yield scratch / path.name
