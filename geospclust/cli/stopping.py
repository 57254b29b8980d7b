"""The other ways of asking a command to stop. Each acts as Ctrl-C does."""

from __future__ import annotations

import _thread
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def _interrupt_at_end(descriptor: int) -> None:
    with suppress(OSError):
        while os.read(descriptor, 4096):
            pass
    _thread.interrupt_main()


def watch_stdin() -> None:
    """Stop when standard input closes, which works on Windows, and if the caller dies."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    watched = os.dup(0)
    # On Windows, loading a library can hang while a thread is reading standard input itself.
    with open(os.devnull) as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=_interrupt_at_end, args=(watched,), daemon=True).start()


def _as_ctrl_c(*_: object) -> None:
    if not callable(signal.getsignal(signal.SIGINT)):  # a background job ignores it
        raise KeyboardInterrupt
    signal.raise_signal(signal.SIGINT)


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """A scheduler's request to stop would otherwise leave scratch folders behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _as_ctrl_c)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
