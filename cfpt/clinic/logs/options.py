"""What a user can say about their files."""

import os
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, InstanceOf

from cfpt.clinic.logs.spans import span_of
from cfpt.data.labels import canonical
from cfpt.settings import Hashable, Settings


@dataclass(frozen=True, eq=False)
class Frame:
    """A snapshot of a DataFrame that, unlike one, can be hashed."""

    table: pd.DataFrame


def _as_names(value: Any) -> Any:
    return (value,) if isinstance(value, str) or type(value) in (int, float) else value


def _as_label(value: Any) -> Any:
    return canonical(value) if isinstance(value, str | int | float) else value


def _as_labels(value: Any) -> Any:
    given = value if isinstance(value, list | tuple) else [value]
    return ["NA" if each is None else each for each in given]


def _as_cuts(cuts: tuple[float, ...]) -> tuple[float, ...]:
    if not cuts or list(cuts) != sorted(set(cuts)):
        raise ValueError("not increasing")
    return cuts


def _as_length(value: Any) -> float | str:
    span = span_of(value)
    return str(span) if span.unit else span.amount


_A_LENGTH = "a number above 0 in the log's own unit, or with a unit (s, min, h, d, w, y) as in 4h"
_Length = Annotated[float | str, BeforeValidator(_as_length)]
_Combine = Literal["auto", "sum", "mean", "max", "count", "last", "carry"]
_HASHED = AfterValidator(Hashable)
Label = Annotated[str, BeforeValidator(_as_label)]
Names = Annotated[tuple[str, ...] | Literal[False] | None, BeforeValidator(_as_names)]
_Cuts = Annotated[tuple[float, ...], BeforeValidator(_as_names), AfterValidator(_as_cuts)]
_Labels = Annotated[tuple[Label, ...], BeforeValidator(_as_labels), Field(min_length=1)]
_NewLabels = Annotated[dict[Label, Label | None], _HASHED]


class LogFile(Settings):
    """One hospital's log. What is left as None is detected."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    path: str | None = None
    frame: InstanceOf[Frame] | None = Field(default=None, exclude=True)
    site: Names = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: bool | None = None
    # The files after the first, where `path` is a list.
    more: tuple["LogFile", ...] = ()

    @property
    def is_given(self) -> bool:
        return self.path is not None or self.frame is not None


def _as_file(value: Any) -> Any:
    """A path or a DataFrame, alone or as the `path` among a file's settings; or a list of such."""
    if value is None or isinstance(value, str | os.PathLike | pd.DataFrame | list | tuple):
        value = {"path": value}
    path = value.get("path") if isinstance(value, dict) else None
    if isinstance(path, list | tuple):
        first, *more = (
            _as_file(value | (each if isinstance(each, dict) else {"path": each}))
            for each in path or [None]
        )
        return first | {"more": tuple(LogFile(**each) for each in more)}
    if isinstance(path, pd.DataFrame):
        return value | {"path": None, "frame": Frame(path.copy())}
    return value | {"path": os.fspath(path)} if isinstance(path, os.PathLike) else value


File = Annotated[LogFile, BeforeValidator(_as_file)]


class Columns(Settings):
    """A column's name; None to guess it; False to do without an optional one."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    episode: Names = None
    state: Names = None
    action: Names = None
    reward: Names = None
    time: Names = None
    next_state: Names = None
    terminal: Names = None
    censored: Names = None
    propensity: Names = None
    site: Names = None
    cluster: Names = None
    count: Names = None
    event: Names = None
    event_time: Names = None
    code: Names = None
    value: Names = None
    # Not roles: how to read some state or action columns, and what to keep from the checks.
    continuous: Names = None
    discrete: Names = None
    ignore: Names = None


class Layout(Settings):
    """How both logs lay out their episodes; docs/clinic/log-formats.md explains `auto`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    columns: Columns = Columns()
    where: Annotated[dict[str, _Labels], _HASHED] | None = Field(
        None, description="the labels to keep for each column, as in '{PARAMCD:OS}'"
    )
    goal: Literal["low", "high"] | None = None
    randomised: bool = False
    cuts: Annotated[dict[str, _Cuts], _HASHED] | None = Field(
        None, description="rising thresholds for each column, as in '{hr:[60,100]}'"
    )
    relabel: Annotated[dict[str, _NewLabels], _HASHED] | None = Field(
        None, description="old and new labels for each column, as in '{drug:{Low:low}}'"
    )
    rewards: Annotated[dict[Label, float | None], _HASHED] | None = Field(
        None, description="a reward or null for each outcome, as in '{dead:-1,home:1,lost:null}'"
    )
    reward_per: Literal["auto", "step", "episode"] = "auto"
    action_row: Literal["same", "next"] = "same"
    stages: Names = None
    propensity_of: Label | None = None
    padding: Literal[False] | str = "auto"
    ending: Literal["auto", "terminal", "rewarded", "early", "cut"] = "auto"
    final_reward: Literal["auto", "add", "ignore"] = "auto"
    follow_up: _Length | None = Field(None, description=_A_LENGTH)
    survival: Literal["share", "time"] = "share"
    window: _Length | None = Field(None, description=_A_LENGTH)
    start: float | str | None = None
    combine: _Combine | Annotated[dict[str, _Combine], _HASHED] = Field(
        "auto",
        description="sum, mean, max, count, last or carry; or for each code, as in '{drug:max}'",
    )
