"""Bytes to text, where the encoding is marked, declared or unknown."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable

from geospclust.errors import InputError, warn
from geospclust.inputs.files import code_pages

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes under "@" are never the second half of a character, so they end a word in any code page.
_WORD = re.compile(rb"(?<![@-\xff])[@-\x7f]*[\x80-\xff][@-\xff]*")
_SAMPLE = 4000  # bytes of distinct words to judge by: more is surer, and slower


def check_encoding(encoding: str) -> None:
    try:
        b"text".decode(encoding, "ignore")
    except (LookupError, ValueError, TypeError):
        raise InputError(
            f"{encoding!r} is not a known encoding. Try one such as 'cp1252'."
        ) from None


def _is_utf8(word: bytes) -> bool:
    return word.decode("utf-8", "ignore").encode() == word


def _mostly_utf8(word: bytes) -> bool:
    stray = len(word) - len(word.decode("utf-8", "ignore").encode())
    return 3 * stray <= sum(byte > 127 for byte in word)


def guessed_decoder(data: bytes, source: str) -> Callable[[bytes], str]:
    """A decoder for ``data`` or its pieces. Anything but UTF-8 is announced."""
    if _is_utf8(data):
        return bytes.decode
    words = list(dict.fromkeys(_WORD.findall(data)))
    broken = [word for word in words if not _is_utf8(word)]
    # A word of another script may be valid UTF-8 by chance; a Latin one hardly ever is.
    mixed = 2 * sum(map(_mostly_utf8, words)) > len(words) or 2 * len(broken) <= len(words)
    foreign = [word for word in broken if not (mixed and _mostly_utf8(word))]
    page = code_pages.likeliest(b"\n".join(foreign)[:_SAMPLE])
    mixed = mixed or (len(broken) < len(words) and code_pages.is_latin(page))

    def legacy(piece: bytes) -> str:
        return piece.decode(page, "backslashreplace")

    def mended(word: bytes) -> str:
        if not _mostly_utf8(word):
            return legacy(word)
        return re.sub(
            "[\udc80-\udcff]+",
            lambda stray: legacy(stray[0].encode("utf-8", "surrogateescape")),
            word.decode("utf-8", "surrogateescape"),
        )

    def word_by_word(piece: bytes) -> str:
        return _WORD.sub(lambda word: mended(word[0]).encode(), piece).decode()

    decoder = word_by_word if mixed else legacy
    found = "is UTF-8 only in part, so the rest" if mixed else "is not UTF-8, so it"
    warn(
        "encoding",
        f"{source} {found} was read as {code_pages.title(page)}, which gives "
        f"{decoder(broken[0])[:40]!r}. If that is wrong, "
        + (
            "retype such words." if mixed else "name the true encoding with encoding= (--encoding)."
        ),
    )
    return decoder


def decode(data: bytes, encoding: str | None, source: str) -> str:
    """A whole file. A byte-order mark overrules ``encoding``."""
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(
                f"Line {line} of {source} is not valid {encoding}. Name the true encoding "
                "(--encoding)."
            ) from None
    return guessed_decoder(data, source)(data)
