"""Decode a text file, guessing its code page only where that is safe."""

import codecs
import re
from collections import deque

from cfpt.errors import InputError

_BLOCK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_utf8(data: bytes, name: str, encoding: str | None, site: str) -> tuple[bytes, list[str]]:
    """The text, and a note for the user if the encoding was guessed."""
    if encoding is None and b"\0" not in data[:400] and _is_utf8(data):
        return data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00"), []
    ask = f"Save it as UTF-8, or set env.{site}.encoding (such as cp1250, cp1251 or shift_jis)."
    encoding = encoding or next((page for mark, page in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-be" if data[0:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    notes = []
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"env.{site}.encoding={encoding} is not an encoding. {ask}") from None
    except UnicodeDecodeError as error:
        # Western text has few accents in a row, and no bytes that Windows-1252 leaves unused.
        # A file that is partly UTF-8 is damaged, not in another code page.
        odd = rb"[\x80-\xff]{4}|[\x00\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]"
        if encoding or re.search(odd, data):
            row = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name}, row {row}: this is not {encoding or 'UTF-8'} text. {ask}"
            ) from None
        text = data.decode("cp1252")
        notes = [
            f"not UTF-8, so read as Windows-1252. If labels look wrong, set env.{site}.encoding."
        ]
    return text.lstrip("\ufeff").rstrip("\x1a\x00").encode(), notes


def _is_utf8(data: bytes) -> bool:
    """In blocks, as a large file's text would take up to four times its size."""
    blocks = (data[start : start + _BLOCK] for start in range(0, len(data), _BLOCK))
    try:
        deque(codecs.iterdecode(blocks, "utf-8"), maxlen=0)
    except UnicodeDecodeError:
        return False
    return True
