"""One spelling for each label, however a file or a caller wrote it."""

import re
import unicodedata
from typing import Any

_DECIMAL = re.compile(r"([+-]?\d+)\.(\d*)")


def canonical(label: Any) -> str:
    """Trimmed text, with `3.0` as `3` and `TRUE` as `true`. Leading zeros stay: `007` is an id."""
    text = unicodedata.normalize("NFC", str(label)).strip()
    if decimal := _DECIMAL.fullmatch(text):
        text = f"{decimal[1]}.{decimal[2]}".rstrip("0").rstrip(".")
    if text.lower() in ("true", "false"):
        return text.lower()
    return "0" if text == "-0" else text


def natural_order(label: str) -> tuple[int, float, str]:
    """Sorts numbers by value, before text."""
    if re.fullmatch(r"[+-]?\d+(\.\d+)?", label):
        return 0, float(label), label
    return 1, 0, label
