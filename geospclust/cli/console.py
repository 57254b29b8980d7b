"""What a command prints, which must never stop it from writing its files."""

from __future__ import annotations

import errno
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast

from geospclust.cli.events import Events, Lines, reserved_stderr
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


@contextmanager
def console(for_programs: bool) -> Iterator[Lines]:
    """Pass warnings and progress on, and carry on if nobody is reading."""
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(_Tolerant(sys.stdout)))
        out = Lines()
        if for_programs:
            from geospclust.runtime import listening

            out = Events(cast("TextIO", _Tolerant(stack.enter_context(reserved_stderr()))))
            stack.enter_context(listening(out.progress))
        else:
            stack.enter_context(redirect_stderr(_Tolerant(sys.stderr)))

        def show(message: Warning | str, *_: object, **__: object) -> None:
            ours = isinstance(message, GeospclustWarning)
            out.warning(cast("Warning", message).args[0] if ours else str(message))

        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", GeospclustWarning)
        warnings.showwarning = show
        yield out
