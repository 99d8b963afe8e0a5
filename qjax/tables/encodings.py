"""From the bytes of a file to its text, in whichever encoding it was saved."""

import codecs
import itertools
import re

from qjax.errors import option, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "cp1252"
_CODE_PAGES = (
    _WESTERN,
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "gb18030",
    "big5",
    "cp932",
    "cp949",
)
# This finds a stretch of text that is not ASCII.
_ACCENTED = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][^\r\n,;\t]{0,200}")
_SAMPLE = 2000  # The detector is shown this many such stretches.
# Short texts get low confidences from chardet, so these compare one encoding's with another's.
_CLEAR_LEAD = 4.0
_NO_CHANCE = 0.001  # An encoding that the detector leaves out is assumed to have this confidence.
_SURE = 0.3  # From this confidence on, the detector's choice goes without a warning.


def _evident_encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:400]
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > len(zeros) / 2:
            return name
    return "utf-8"


def _legacy_encoding(content: bytes) -> tuple[str | None, bool]:
    """Return the code page that the text is most likely in, or None; and whether that is sure."""
    import chardet

    lines = dict.fromkeys(match[0] for match in itertools.islice(_ACCENTED.finditer(content), _SAMPLE))
    ranked = chardet.detect_all(b"\n".join(lines), ignore_threshold=True, include_encodings=_CODE_PAGES)
    chances = {codecs.lookup(each["encoding"]).name: each["confidence"] for each in ranked if each["encoding"]}
    chances = {name: chance for name, chance in chances.items() if _decodes(content, name)}
    best, second = [*sorted(chances.values(), reverse=True), 0.0, 0.0][:2]
    # A few accents fit most code pages about as well, and the Western one is by far the most common.
    if _decodes(content, _WESTERN) and best <= _CLEAR_LEAD * chances.get(_WESTERN, _NO_CHANCE):
        return _WESTERN, False
    return max(chances, key=chances.__getitem__, default=None), best > max(_CLEAR_LEAD * second, _SURE)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _is_damaged_utf8(content: bytes) -> bool:
    """Other encodings make valid UTF-8 by chance, but seldom of most of their letters."""
    sample = b" ".join(match[0] for match in itertools.islice(_ACCENTED.finditer(content), _SAMPLE))
    text = sample.decode("utf-8", "replace")
    faults = text.count("\ufffd")
    return sum(letter > "\x7f" for letter in text) - faults > faults


def decode(name: object, content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text and its encoding. That of a file that is not Unicode is detected, with a warning if unsure."""
    chosen = encoding or _evident_encoding(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise ValueError(f"unknown {option('encoding')} {encoding!r}") from None
    except UnicodeError as error:
        guessable = not encoding and chosen == "utf-8" and not _is_damaged_utf8(content)
        guess, sure = _legacy_encoding(content) if guessable else (None, False)
        if guess is None:
            line = content[: getattr(error, "start", 0)].count(b"\n") + 1
            raise ValueError(
                f"{name}, line {line}: this is not {chosen}; give the right {option('encoding')}"
            ) from None
        text, chosen = content.decode(guess), re.sub("^cp(?=125)", "Windows-", guess)
        if not sure:
            message = (
                f"{name} is not UTF-8, and was read as {chosen}: if its text looks wrong, use {option('encoding')}"
            )
            warn(message)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{name} is not a text file: save it as CSV, TSV, xlsx or Parquet")
    return text, chosen
