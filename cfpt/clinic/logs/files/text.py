"""A file's bytes as text."""

import re

import chardet

from cfpt.errors import InputError

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Any bytes pass for Windows-1252. Another alphabet, or damaged UTF-8, would give wrong labels.
_GARBLED = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]")


def decoded(data: bytes, name: str, encoding: str | None, site: str) -> tuple[str, list[str]]:
    """The text, and a warning if its letters may be wrong."""
    ask = f"Save it as UTF-8, or set env.{site}.encoding (such as cp1250, cp1251 or shift_jis)."
    # Padding would pass for a sign of binary data. A character may take four bytes.
    size = (len(data.rstrip(b"\x1a\x00")) + 3) // 4 * 4 or 1
    found = (
        encoding or chardet.detect(data, max_bytes=size, include_encodings=_ENCODINGS)["encoding"]
    )
    is_guess = not encoding and found == "Windows-1252" and not data.isascii()
    if not found or (is_guess and _GARBLED.search(data)):
        raise InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252. {ask}")
    try:
        text = data.decode(found).lstrip("\ufeff").rstrip("\x1a\x00")
    except LookupError:
        raise InputError(f"env.{site}.encoding={encoding} is not an encoding. {ask}") from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, row {row}: this is not {found} text. {ask}") from None
    warning = f"not UTF-8, so read as Windows-1252. If labels look wrong, set env.{site}.encoding."
    return text, [warning] * is_guess
