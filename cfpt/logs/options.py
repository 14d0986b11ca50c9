"""What a user can say about their files."""

import os
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BeforeValidator, ConfigDict, Field, InstanceOf

from cfpt.settings import Settings


@dataclass(frozen=True, eq=False)
class Frame:
    """A snapshot of a DataFrame that, unlike one, can be hashed."""

    table: pd.DataFrame


class LogFile(Settings):
    """One hospital's log. What is left as None is detected."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    path: str | None = None
    frame: InstanceOf[Frame] | None = Field(default=None, exclude=True)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: bool | None = None


def _as_file(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return {"frame": Frame(value.copy())}
    return {"path": os.fspath(value)} if isinstance(value, str | os.PathLike) else value


def _as_names(value: Any) -> Any:
    return (value,) if isinstance(value, str) or type(value) is int else value


File = Annotated[LogFile, BeforeValidator(_as_file)]
Names = Annotated[tuple[str, ...] | Literal[False] | None, BeforeValidator(_as_names)]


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
    propensity: Names = None


class Layout(Settings):
    """How both logs lay out their episodes; docs/log-formats.md gives the rules behind `auto`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    columns: Columns = Columns()
    padding: Literal[False] | str = "auto"
    ending: Literal["auto", "terminal", "rewarded"] = "auto"
    final_reward: Literal["auto", "add", "ignore"] = "auto"
