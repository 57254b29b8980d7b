"""How a command tells of its progress, warnings, errors and end: to a person, or to a program."""

from __future__ import annotations

import json
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from typing import Any, TextIO

_STEP = 0.005  # smaller advances within one stage are not reported


class Lines:
    """Plain lines on standard error. The progress bar and the summary see to the rest."""

    def warning(self, message: str) -> None:
        print(f"warning: {message}", file=sys.stderr)

    def in_summary(self, message: str) -> None:
        """A warning that the printed summary holds already."""

    def error(self, code: str, message: str) -> None:
        print(message if code == "stopped" else f"error: {message}", file=sys.stderr)

    def crash(self, error: Exception) -> None:
        raise error

    def done(self, **outcome: Any) -> None:
        """The command has printed what it wrote."""


class Events(Lines):
    """One JSON object a line."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._stage, self._fraction = stream, "", 0.0

    def _send(self, event: str, **content: Any) -> None:
        self._stream.write(json.dumps({"event": event, **content}) + "\n")

    def progress(self, stage: str, done: float) -> None:
        if stage != self._stage or done > self._fraction + _STEP:
            self._stage, self._fraction = stage, min(max(done, self._fraction), 1.0)
            self._send("progress", fraction=round(self._fraction, 4), message=stage)

    def warning(self, message: str) -> None:
        self._send("warning", code=getattr(message, "code", "other"), message=message)

    def in_summary(self, message: str) -> None:
        self.warning(message)

    def error(self, code: str, message: str) -> None:
        self._send("error", code=code, message=message)

    def crash(self, error: Exception) -> None:
        message = f"geospclust failed, through no fault of the input: {error!r}. Please report it."
        details = "".join(traceback.format_exception(error))
        self._send("error", code="internal", message=message, traceback=details)

    def done(self, **outcome: Any) -> None:
        self.progress("done", 1)
        self._send("done", **outcome)


@contextmanager
def reserved_stderr() -> Iterator[TextIO | None]:
    """Standard error, for us alone. What libraries and workers print there goes to the output."""
    with ExitStack() as stack:
        stream: Any = sys.stderr
        if sys.__stderr__ is not None and stream is sys.__stderr__ and sys.__stdout__ is not None:
            sys.__stderr__.flush()
            stream = stack.enter_context(os.fdopen(os.dup(2), "w"))
            stack.callback(os.dup2, stream.fileno(), 2)
            os.dup2(1, 2)
        stack.enter_context(redirect_stderr(sys.stdout))
        yield stream
