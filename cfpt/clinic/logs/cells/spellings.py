"""One spelling for labels that people typed in different case, or with other separators."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.cells.values import MISSING
from cfpt.data.labels import canonical, folded
from cfpt.errors import InputError


def respelt(
    columns: Sequence[LogColumn], fixed: Iterable[str] = ()
) -> tuple[list[LogColumn], dict[str, str]]:
    """The columns hold one thing. A spelling that is `fixed` wins, and otherwise the commonest in
    the last column that has any. Also gives what was replaced, and by what."""
    spellings: dict[str, list[str]] = defaultdict(list)
    for label in (*fixed, *(each for column in reversed(columns) for each in _by_count(column))):
        if label not in (known := spellings[folded(label)]):
            known.append(label)
    new = {old: usual for usual, *others in spellings.values() for old in others}
    if not new:
        return list(columns), new
    for column in columns:
        _refuse_if_case_is_all(column)
    changed = [c.with_texts([new.get(canonical(text), text) for text in c.texts]) for c in columns]
    return changed, new


def _by_count(column: LogColumn) -> list[str]:
    counts = Counter[str]()
    for text, count in zip(column.texts, np.bincount(column.codes).tolist(), strict=False):
        if any(map(str.isalpha, text)) and text not in MISSING:
            counts[canonical(text)] += count
    return sorted(counts, key=lambda label: (-counts[label], label))


def _refuse_if_case_is_all(column: LogColumn) -> None:
    """As in the genotypes AA, Aa and aa."""
    labels = list({canonical(text) for text in column.texts if text not in MISSING})
    if len(labels) > 1 and len(set(map(folded, labels))) == 1:
        first, second = sorted(labels)[:2]
        raise InputError(
            f"{column.file}: the labels of {column.name}, such as {first} and {second}, differ "
            "only in how they are spelt. Give them one label or distinct ones with env.relabel."
        )
