"""What a command prints, which must never stop it from writing its files."""

from __future__ import annotations

import errno
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from geospclust.errors import GeospclustWarning

_READER_GONE = (errno.EPIPE, errno.EINVAL)  # the second is how Windows says it


class _Tolerant:
    """A stream that falls silent if it is absent or its reader quits, as ``| head`` does."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = io.StringIO() if stream is None else stream
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an old console may lack a character

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            if error.errno not in _READER_GONE:
                raise
            # Or else Python's own last flush would fail, and change the exit status.
            with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def flush(self) -> None:
        self.write("")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


@contextmanager
def console() -> Iterator[None]:
    """Print warnings as plain lines, and carry on if nobody is reading."""
    with (
        redirect_stdout(_Tolerant(sys.stdout)),
        redirect_stderr(_Tolerant(sys.stderr)),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("default", GeospclustWarning)
        warnings.showwarning = _show_warning
        yield
