"""From the bytes of a file, perhaps compressed, to its text."""

import bz2
import codecs
import gzip
import lzma
import re

from bayespp.errors import DataError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACK = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_GARBLED = re.compile(r"[^\x00-\x7f]{3,20}|Ã[^\x00-\x7f]")


def text_of(content: bytes, encoding: str | None) -> str:
    for mark, unpack in _UNPACK.items():
        if content.startswith(mark):
            content = unpack(content)
    return decode(content, encoding)


def decode(content: bytes, encoding: str | None = None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    for name in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(name)
        except (UnicodeDecodeError, LookupError):
            continue
        if "\0" not in text.rstrip("\0"):
            if not encoding and name == "cp1252" and (odd := _GARBLED.search(text)):
                warn(
                    f"Read as Windows-1252, the file has the text {odd[0]!r}. If that is garbled, "
                    "give its `encoding`."
                )
            return text.lstrip("\ufeff").rstrip("\0\x1a")
    raise DataError(
        f"The file is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. "
        "If it is text, give its `encoding`."
    )
