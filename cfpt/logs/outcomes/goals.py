"""Which way the outcome is wanted, with a warning where its name suggests the other."""

import re

import numpy as np
from jaxtyping import Float

from cfpt.data.aim import Caution
from cfpt.logs.columns.names import matching, words_of
from cfpt.logs.columns.roles import LogCells
from cfpt.logs.options import Layout

DEATH = r"died|dies?\b|death|dead|mortal|expire|decease|fatal"
_BAD = re.compile(
    rf"\b({DEATH}|pain|cost|charge|expense|los\b|length of stay|relaps|recurr|readmi|fail|complic"
    r"|adverse|toxic|bleed|infect|stroke|symptom|sever|error|loss\b|harm|injur|fall|seizure"
    r"|depress|anxi|disab|progression|exacerb|event|hospitali[sz]|delay|wait)"
)
_UNDONE = re.compile(r"\b(no|not|non|free|without|relie|reduc|improve|avoid|sav(ed|ing))")
_GOOD = re.compile(
    r"\b(recover|cure|remiss|remit|discharg|home|heal(ed|ing)?\b|respon|success|extubat|wean"
    r"|resol|improve|clear|pregnan|conce[ip]|engraft|quit)"
)
_RARE = 0.25  # Most trials count a bad event, and most bad events are rarer than this.


def sign_of(layout: Layout) -> int:
    """-1 if the goal is not the usual one."""
    return -1 if layout.goal == ("high" if layout.columns.event else "low") else 1


def question_event_goal(cells: LogCells) -> None:
    name = cells.roles["event"][0].name
    told = (new for key, new in (cells.layout.relabel or {}).items() if matching([name], key))
    names = [name, *(old for new in told for old in new if new[old] == "event")]
    if good := [each for each in names if _GOOD.search(words_of(each))]:
        _warn(cells, f"The policy will seek to PREVENT {good[0]}.", "it is wanted", "high", "low")


def question_reward_goal(cells: LogCells, returns: Float[np.ndarray, " known"]) -> None:
    name, distinct = cells.roles["reward"][0].name, set(np.unique(returns).tolist())
    words, finding = words_of(name), f"The policy will seek a HIGH {name}"
    is_penalty = max(distinct) <= 0 or (-1 in distinct and distinct <= {-1, 0, 1})
    if cells.layout.rewards or is_penalty or _UNDONE.search(words):
        return
    is_reward = re.search(r"\brew|^r$", words) or _GOOD.search(words)
    if _BAD.search(words):
        _warn(cells, f"{finding}.", "less is better", "low", "high")
    elif distinct == {0, 1} and returns.mean() < _RARE and not is_reward:
        finding += f", which only {returns.mean():.0%} of patients have."
        _warn(cells, finding, "it is a bad event, such as death", "low", "high")


def _warn(cells: LogCells, finding: str, condition: str, other: str, usual: str) -> None:
    if cells.layout.goal is None:
        advice = f"If {condition}, set env.goal={other}; if not, env.goal={usual}."
        cells.findings.cautions.append(Caution("goal", finding, advice))
