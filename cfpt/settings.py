"""Validated, immutable settings: the base of every environment, method and option group."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from cfpt.errors import InputError


def _reject_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("not a number")
    return value


_NUMBER = BeforeValidator(_reject_bool)
Share = Annotated[float, _NUMBER, Field(ge=0, le=1, description="a number from 0 to 1")]
Count = Annotated[int, _NUMBER, Field(ge=1, description="a whole number, 1 or more")]
Size = Annotated[
    int, _NUMBER, Field(ge=1, le=1_000_000, description="a whole number from 1 to 1,000,000")
]
Index = Annotated[int, _NUMBER, Field(ge=0, description="a whole number, 0 or more")]
Positive = Annotated[float, _NUMBER, Field(gt=0, description="a number above 0")]
NonNegative = Annotated[float, _NUMBER, Field(ge=0, description="a number, 0 or more")]
Discount = Annotated[float, _NUMBER, Field(gt=0, lt=1, description="a number above 0 and below 1")]


class Hashable(dict):
    """A mapping that can be a setting."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(repr(sorted(self.items())))


class SettingError(InputError):
    """A bad value at `key`, which callers prefix with the key's place in the config."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}{self.problem}"

    def under(self, prefix: str) -> "SettingError":
        return type(self)(".".join(filter(None, (prefix, self.key))), self.problem)


class UnknownSetting(SettingError):
    """The key itself is wrong, whatever its value."""


class Settings(BaseModel):
    """Keyword-only and hashable. A bad value raises `InputError` naming the key."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, defer_build=True
    )

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _explain(type(self), error.errors()[0]) from None


S = TypeVar("S", bound=Settings)


def build(key: str, kind: type[S], values: Any) -> S:
    """`kind(**values)`, with any error naming the setting's full key."""
    if not isinstance(values, dict):
        raise InputError(f"{key} is a group of settings. Set one of them, as {key}.NAME=VALUE.")
    try:
        return kind(**values)
    except SettingError as error:
        raise error.under(key) from None


def suggest(name: str, allowed: list[str]) -> str:
    """The end of a message about an unknown name: the likely one, then all of them."""
    close = get_close_matches(name, allowed, n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"Allowed: {', '.join(allowed)}."


_OF_TYPES = {"bool_parsing": "true or false", "tuple_type": "a list, as in [a] or [a,b]"}


def _explain(owner: type[Settings], error: Mapping[str, Any]) -> SettingError:
    key = str(error["loc"][0]) if error["loc"] else ""
    fields = {
        field.serialization_alias or name: field for name, field in owner.model_fields.items()
    }
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return cause.under(key)
    if isinstance(cause, InputError):
        return SettingError(key, f": {cause}")
    if error["type"] == "extra_forbidden":
        return UnknownSetting(key, f" is not a setting. {suggest(key, list(fields))}")
    if error["type"] == "missing":
        return SettingError(key, " is required.")
    field = fields.get(key) or owner.model_fields.get(key)
    allowed = field and (field.description or _described(field.annotation))
    allowed = allowed or _OF_TYPES.get(error["type"])
    advice = f"use {allowed}" if allowed else error["msg"][0].lower() + error["msg"][1:]
    return SettingError(key, f"={error['input']} is not allowed: {advice}.")


def _described(annotation: Any) -> str | None:
    """The description inside an annotation such as `Share | None`."""
    found = (getattr(arg, "description", None) or _described(arg) for arg in get_args(annotation))
    return next(filter(None, found), None)


def tidy(value: Any) -> Any:
    """A float to twelve digits, so that 0.7000000000000001 is 0.7, however it was computed."""
    return float(f"{value:.12g}") + 0.0 if isinstance(value, float) else value
