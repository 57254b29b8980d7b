"""The package's error and warning, and the phrases that their messages share."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from threading import RLock

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_FILTERS = RLock()


class InputError(ValueError):
    """The input cannot be used as it is. The message names the cause and the remedy."""


class GeospclustWarning(UserWarning):
    """Something about the input or the result deserves a look."""


class Note(str):
    """A warning's text. Its ``code`` is for programs, and stays the same if the words change."""

    code = "other"

    @classmethod
    def of(cls, code: str, text: str) -> Note:
        note = cls(text)
        note.code = code
        return note


def warn(code: str, text: str) -> None:
    """Give a warning. Its code must be among those in the command reference."""
    give(Note.of(code, text))


def give(message: str) -> None:
    """Warn from the user's own line of code, unless warnings are being collected."""
    notes = _notes.get()
    if notes is not None:
        if message not in notes:
            notes.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("geospclust"):
        frame, level = frame.f_back, level + 1
    warnings.warn(GeospclustWarning(message), stacklevel=level)


def report_gaps(found: str, missing: str, consequence: str) -> None:
    """Stop at missing values, or say what is done about them, as the ``missing`` setting asks."""
    if missing == "raise":
        raise InputError(f"{found} Fill them in or remove them, or pass missing='warn'.")
    warn("missing-values", f"{found} {consequence} Fill in the gaps if you can.")


@contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Silence a library's warning. All threads share the filters, so they take turns here."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold our warnings back in a list. Unlike ``catch_warnings`` this is thread-safe."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Name the first few items."""
    first = list(islice(items, most + 1))
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in first[:most]]
    return ", ".join(shown) + (", ..." if len(first) > most else "")


def counted(number: int, noun: str) -> str:
    """Write ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggest(word: object, choices: Iterable[object]) -> str:
    """Offer the closest choice to a mistyped word, or else list the choices."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {listing(names.values(), 30)}."
