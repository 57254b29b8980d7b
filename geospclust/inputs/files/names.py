"""Choosing among a file's layers, and naming what it leaves unnamed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from geospclust.errors import InputError, listing, suggest


def one_layer(source: str, layers: Sequence[str], wanted: str | None) -> str:
    """The layer that was asked for, or the only one."""
    if not layers:
        raise InputError(f"{source} holds no layer with geometry.")
    if wanted is None and len(layers) > 1:
        raise InputError(
            f"{source} has the layers {listing(layers, 20)}. Choose one with layer= (--layer)."
        )
    if wanted is not None and wanted not in layers:
        raise InputError(f"{source} has no layer {wanted!r}. {suggest(wanted, layers)}")
    return wanted or layers[0]


def free_name(name: str, taken: Iterable[object]) -> str:
    """``name``, with a number if it is taken. Case is ignored, as in GIS formats."""
    used = {str(other).casefold() for other in taken}
    choices = (f"{name}_{number}" if number else name for number in range(len(used) + 1))
    return next(choice for choice in choices if choice.casefold() not in used)
