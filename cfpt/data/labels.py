"""One spelling for each label, however a file or a caller wrote it."""

import re
import unicodedata
from typing import Any

_DECIMAL = re.compile(r"([+-]?\d+)\.(\d*)")
_DEGREES = {"very low": 0, "low": 1, "normal": 2, "medium": 2, "high": 3, "very high": 4}


def canonical(label: Any) -> str:
    """Trimmed text, with `3.0` as `3` and `TRUE` as `true`. Leading zeros stay: `007` is an id."""
    text = unicodedata.normalize("NFC", str(label)).strip()
    if decimal := _DECIMAL.fullmatch(text):
        text = f"{decimal[1]}.{decimal[2]}".rstrip("0").rstrip(".")
    if text.lower() in ("true", "false"):
        return text.lower()
    return "0" if text == "-0" else text


def folded(label: str) -> str:
    """Without what people vary when they type the same word: case, separators, a full stop."""
    bare = unicodedata.normalize("NFKC", label).casefold().rstrip(".\0")
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", " ", bare)


def natural_order(label: str) -> tuple[int, float, str]:
    """Sorts numbers by value, then words such as low and high by degree, then other text."""
    if re.fullmatch(r"[+-]?\d+(\.\d+)?", label):
        return 0, float(label), label
    return 1, _DEGREES.get(label.lower().replace("_", " "), 9), label
