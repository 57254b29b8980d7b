"""Which code page a few words are in.

A table has names, not prose. On so little text charset-normalizer alone is often wrong, above all
between the Latin code pages, so its choice is one vote. The rest comes from how surprising each
reading is: letters that no one language has together, symbols inside words, mixed scripts and
capitals in odd places. Costs are roughly negative log probabilities.
"""

from __future__ import annotations

import codecs
import math
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from functools import cache

import charset_normalizer

WESTERN = "cp1252"

# Each language's letters beyond ASCII, the commonest first.
_FRENCH, _PORTUGUESE, _ICELANDIC = "éèàêçôâîûëïùœ", "ãçáéíóêõâúôà", "áíðóöúéæþý"
_ANY_WESTERN = "éüöäáíóèçñãåøàúêßôâëæõìòîùûïœÿšž"
_WEST = (
    *(_FRENCH, _PORTUGUESE, _ICELANDIC, _ANY_WESTERN),
    *("üäöß", "áíóéñúü", "àèòéùì", "åøæé", "äöåé", "éèàíóçòïúü", "äõüöšž"),
)
# What these languages seldom write, but Hungarian, Turkish, Czech or Latvian turn into.
_CZECH, _SLOVAK = "íáěéřýčžšůúňťďó", "áíýčéžšúľťôóňäďĺŕ"
_MISSPELT = {
    **dict.fromkeys((_CZECH, _SLOVAK), "\\bý"),
    _FRENCH: "ç[^aouâôû\\W]|[âî]\\b",
    _PORTUGUESE: "õ(?!e)|ç[^aouãõáéóúâô\\W]",
    _ICELANDIC: "\\Bþ|\\bð|ý",
    _ANY_WESTERN: "õ(?!e)|ì\\B|\\bè\\B",
}
_CENTRAL = ("łóęążśńćź", _CZECH, _SLOVAK, "áéöóőüíúű", "ăşţîâ", "čšžćđ")
_BALTIC = ("āīēšūņļžķģč", "ėšųžįąūčę", "äõüöšž")
_CYRILLIC = (
    "оаеинрстквлмдпуяыгбзйьчхжцшюфщэёъ",
    "аоінивреткслудмпьязбгчйхцжїшюєщфґ",
    "аиоенрсуткјвдмплгзбшчцћжњљђхфџќѓѕ",
)
_GREEK = ("αοιετνρσκηςπλμυίάόγέδήωχθύφβώξζψϊΐϋΰ",)
_HEBREW = ("יוהלרבתמאשנעםדקחפסכגטצןזךףץ",)
_ARABIC = ("اليمونرتبةعدسفهكقأحجشطصىخإزضغثذئءظآؤیکپگچژ",)
_THAI = ("านรอกเง่มยล้วัีดทสติะปบคหแจพชขุใืู็ไโ์ำึศถซธณผญษภฉฐฟฝฎฏฮฒฑฤ๊๋ๆฯฆฬ",)

# A code page's cost before any text is seen, and its languages. Higher costs keep more short
# Western files right, and need more text in the others.
_PAGES: dict[str, tuple[float, tuple[str, ...]]] = {
    WESTERN: (0, _WEST),
    "cp1250": (3, _CENTRAL),
    "cp1251": (3, _CYRILLIC),
    "cp1254": (3.5, ("ıüşğçöİ",)),
    "cp1253": (4, _GREEK),
    "cp1257": (4.5, _BALTIC),
    "cp1255": (5, _HEBREW),
    "cp1256": (5, _ARABIC),
    "cp874": (5, _THAI),
    "gb18030": (3, ("",)),
    "cp932": (3, ("",)),
    "cp949": (3, ("",)),
    "cp950": (3.5, ("",)),
    "euc_jp": (5, ("",)),
    "mac_roman": (5, _WEST),
    "cp850": (5, _WEST),
    "koi8_u": (5, _CYRILLIC),
    "cp866": (5, _CYRILLIC),
    "iso8859_2": (5, _CENTRAL),
    "iso8859_7": (6, _GREEK),
    "cp852": (7, _CENTRAL),
    "iso8859_5": (7, _CYRILLIC),
    "mac_cyrillic": (7, _CYRILLIC),
}
# The standards list their everyday ideographs and syllables first: codec, range, and cost.
_EVERYDAY = {
    "gb18030": ("gb2312", b"\xb0\xa1", b"\xd7\xf9", 7.5),
    "cp950": ("big5", b"\xa4\x40", b"\xc6\x7e", 7.7),
    "cp932": ("euc_jp", b"\xb0\xa1", b"\xcf\xd3", 7.4),
    "euc_jp": ("euc_jp", b"\xb0\xa1", b"\xcf\xd3", 7.4),
    "cp949": ("euc_kr", b"\xb0\xa1", b"\xc8\xfe", 6.6),
}
_PUNCTUATION = "’‘–—\u00a0´·、。，（）・　"  # may stand between letters
_USUAL_SIGNS = "°²³ºª€£’–\u00a0"
_SIGNS = "°²³µ€£¥§©®™“”„«»…•±×½¼¾ºª№¿¡‰"
_SIGN, _KANA, _FOREIGN, _RARE = 4.5, 4.5, 9.0, 14.0  # the cost of one such character
_MISPLACED = 5.0  # the cost of two characters that do not belong side by side
_VOTE = 1.5  # charset-normalizer's weight: enough for a close call, too little to overrule


@cache
def _alphabet(letters: str) -> dict[str, float]:
    weights = [1 / (rank + 4) for rank in range(len(letters))]
    return {c: math.log(sum(weights) / w) for c, w in zip(letters, weights, strict=True)}


@cache
def _script(character: str) -> str:
    """The script of a letter, or nothing for any other character."""
    if unicodedata.category(character)[0] not in "LM" or character in _SIGNS:
        return ""
    if unicodedata.east_asian_width(character) in "WFH":
        return "CJK"
    return unicodedata.name(character, "?").split()[0]


def _character_cost(character: str, page: str, letters: str) -> float:
    alphabet = _alphabet(letters)
    for form in (character, character.lower()):
        if form in alphabet:
            return alphabet[form]
    if character in _PUNCTUATION + _SIGNS:
        return _SIGN * (2 if page in _EVERYDAY else 0.6 if character in _USUAL_SIGNS else 1)
    if page not in _EVERYDAY:
        return _FOREIGN if _script(character) else _RARE
    codec, first, last, cost = _EVERYDAY[page]
    if codec == "euc_jp" and "ぁ" <= character <= "ー":
        return _KANA
    if codec == "euc_jp" and "ｦ" <= character <= "ﾟ":
        return _KANA + 1
    return cost if first <= character.encode(codec, "ignore") <= last else _RARE


def _oddities(text: str) -> float:
    """How many characters are out of place beside their neighbours."""
    count = 0.0
    for before, this, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
        if (before + this + after).isascii():
            continue
        left, script, right = map(_script, (before, this, after))
        if not script:
            inside = left and right and this not in _PUNCTUATION
            opens = right and not left and this in "£¥©®™§±½¼¾²³…•‰"
            count += not this.isascii() and bool(inside or opens)
        elif not left and not right:
            count += 0.3 * (not this.isascii() and script != "CJK" and this.lower() not in "àåèéö")
        elif left and not (before + this).isascii():
            count += (left != script) + (before.islower() and this.isupper())
            count += 0.5 * (before.isupper() and this.isupper() and after.islower())
            count += 0.03 * (before.isupper() and this.isupper())
            count += bool(right) and before in "ςךםןףץ"  # forms that end a word
            if script == "LATIN" and not before.isascii() and not this.isascii():
                count += 0.2 if after.isascii() else 0.8
    return count


def _cost(sample: bytes, page: str) -> float:
    text = sample.decode(page, "replace")
    prior, languages = _PAGES[page]
    counts = Counter(character for character in text if not character.isascii())
    letters = min(
        sum(count * _character_cost(c, page, language) for c, count in counts.items())
        + _MISPLACED * len(re.findall(_MISSPELT.get(language, "(?!)"), text.lower()))
        for language in languages
    )
    return prior + letters + _MISPLACED * (_oddities(text) + counts["\ufffd"])


def is_latin(page: str) -> bool:
    return _script(_PAGES[page][1][0][:1] or " ") == "LATIN"


def likeliest(sample: bytes) -> str:
    """The code page in which some words, one a line, make most sense."""
    if not sample:
        return WESTERN
    costs = {page: _cost(sample, page) for page in _PAGES}
    if min(costs, key=costs.__getitem__) != WESTERN:
        vote = charset_normalizer.from_bytes(sample, cp_isolation=list(_PAGES)).best()
        for page in _PAGES if vote else ():
            with suppress(UnicodeDecodeError):
                costs[page] -= _VOTE * (sample.decode(page) == str(vote))
    return min(costs, key=costs.__getitem__)


def title(page: str) -> str:
    """The name that people know, which ``encoding=`` also takes."""
    name = codecs.lookup(page).name
    return name.replace("cp125", "Windows-125")
