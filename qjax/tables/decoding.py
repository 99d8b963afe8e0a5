"""From bytes to text."""

import codecs
import re
import warnings

from qjax.errors import QjaxWarning

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _evident_encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:400]
    for name, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > len(zeros) / 2:
            return name
    return "utf-8"


def decode(name: object, content: bytes, encoding: str | None = None) -> str:
    """Return the text. A file that is not Unicode is read as Windows-1252, with a warning."""
    chosen = encoding or _evident_encoding(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise ValueError(f"unknown --encoding {encoding!r}") from None
    except UnicodeError as error:
        # Bytes that Windows-1252 lacks, or some accents in UTF-8, mean that it would garble the text.
        garbled = re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) or not content.decode("utf-8", "ignore").isascii()
        if encoding or chosen != "utf-8" or garbled:
            line = content[: getattr(error, "start", 0)].count(b"\n") + 1
            raise ValueError(f"{name}, line {line}: this is not {chosen}; name the encoding with --encoding") from None
        text = content.decode("cp1252")
        message = f"{name} is not UTF-8, and was read as Windows-1252: if its text looks wrong, use --encoding"
        warnings.warn(message, QjaxWarning, stacklevel=2)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{name} is not a text file: save it as CSV, TSV, xlsx or Parquet")
    return text
