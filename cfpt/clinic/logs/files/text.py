"""A file's bytes as text."""

import re

import chardet

from cfpt.errors import InputError

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Any bytes pass for Windows-1252. Another alphabet, or damaged UTF-8, would give wrong labels.
_GARBLED = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]")
_ASK = "Save it as UTF-8, or set env.{}.encoding (such as cp1250, cp1251 or shift_jis)."


def encoding_of(data: bytes, name: str, given: str | None, site: str) -> tuple[str, list[str]]:
    """And a warning, if it may give the wrong letters."""
    # Padding would pass for a sign of binary data. A character may take four bytes.
    size = (len(data.rstrip(b"\x1a\x00")) + 3) // 4 * 4 or 1
    found = given or chardet.detect(data, max_bytes=size, include_encodings=_ENCODINGS)["encoding"]
    is_guess = not given and found == "Windows-1252" and not data.isascii()
    if not found or (is_guess and _GARBLED.search(data)):
        raise InputError(
            f"{name} is not text in UTF-8, UTF-16 or Windows-1252. {_ASK.format(site)}"
        )
    warning = f"not UTF-8, so read as Windows-1252. If labels look wrong, set env.{site}.encoding."
    return found, [warning] * is_guess


def decoded(data: bytes, name: str, encoding: str, site: str) -> str:
    try:
        return data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    except LookupError:
        problem = f"env.{site}.encoding={encoding} is not an encoding."
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        problem = f"{name}, row {row}: this is not {encoding} text."
    raise InputError(f"{problem} {_ASK.format(site)}")
