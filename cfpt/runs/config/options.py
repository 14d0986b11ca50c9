"""The top-level keys that say what to run and where. They are checked before JAX is imported."""

import os
from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from cfpt.errors import InputError
from cfpt.settings import Count, Index, Settings, Share, build, suggest, tidy

Extra = Literal["policy_table", "trajectories", "features"]
MethodName = Annotated[str, Field(pattern=r"^\w[\w./-]*$")]
WEIGHT_KEYS = ("w", "eta", "lambda")
SETUP_KEYS = ("env", "baseline", "evaluation", "rank_by", "planning", "regpi", "sampling", "cfpi")
# Points that differ in one of these are separate runs, each with its own directory and report.
RUN_KEYS = ("output_dir", "tracking", "patients", "from", "print", "rank_by")


class Part(Settings):
    """One table or figure of an experiment, and the points that it needs."""

    figure: str = "comparison"  # A module with `draw`; a bare name is one of cfpt's own.
    vary: dict[str, list[Any]] = Field(default_factory=dict)
    variants: dict[str, dict[str, Any]] = Field(default_factory=dict)
    each_site: bool = False  # True also varies env.target.site over the table's sites.
    fits: bool = True  # False for a figure that reads another run's results.
    keep: tuple[Extra, ...] = ()

    def settings(
        self, explicit: set[str], joined: tuple[str, ...] = ()
    ) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Each point's place on the figure's axes, and its overrides. The user's own keys win.

        A part that compares methods also runs those `joined`.
        """
        vary = {key: values for key, values in self.vary.items() if key not in explicit}
        variants = self.variants or {"": {}}
        for variant, values in product(variants if self.fits else (), product(*vary.values())):
            chosen = dict(zip(vary, values, strict=True))
            own = {k: v for k, v in (variants[variant] | chosen).items() if k not in explicit}
            yield chosen | ({"variant": variant} if variant else {}), own
        for method in joined if "baseline" in self.vary else ():
            for axes, own in self.settings(explicit | {"baseline"}):
                yield axes | {"baseline": method}, own | _overrides_for(method)


def _overrides_for(method: str) -> dict[str, Any]:
    """A class needs no YAML of its own. It takes the place of `random`, which has no keys."""
    if "." not in method:
        return {"baseline": method}
    return {"baseline": "random", "baseline._target_": method, "baseline.name": method}


class Experiment(Settings):
    name: str
    parts: dict[str, Part]


class Tracking(Settings):
    enabled: bool = True
    experiment: str = Field(None, min_length=1, coerce_numbers_to_str=True, validate_default=True)
    patient_data: bool = False

    @field_validator("experiment", mode="before")
    @classmethod
    def _named(cls, name: Any) -> Any:
        return default_experiment() if name is None else name


def default_experiment() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "cfpt"


class Options(Settings):
    """The top-level keys that are not part of a setup."""

    seed: Index
    seeds: Count
    patients: tuple[int | str, ...] | None
    from_dir: str | None = Field(alias="from")
    for_print: bool = Field(False, alias="print")
    output_dir: str
    workers: Count | None
    vmap: Count | None = None
    tracking: Tracking
    experiment: Experiment | None = None
    join: tuple[MethodName, ...] = Field(
        (), description="a name that baseline= takes, a class as module.Class, or a list of them"
    )

    @field_validator("join", mode="before")
    @classmethod
    def _listed(cls, methods: Any) -> Any:
        return [methods] if isinstance(methods, str) else [] if methods is None else methods


class _GivenWeights(Settings):
    w: Share | None
    eta: Share | None
    lam: Share | None = Field(validation_alias="lambda", serialization_alias="lambda")


def options_of(config: dict[str, Any]) -> Options:
    elsewhere = (*SETUP_KEYS, *WEIGHT_KEYS)
    allowed = [*elsewhere, *(info.alias or name for name, info in Options.model_fields.items())]
    if unknown := [key for key in config if key not in allowed]:
        raise InputError(f"{unknown[0]} is not a setting. {suggest(unknown[0], allowed)}")
    if absent := [key for key in ("env", "baseline", "seed", "output_dir") if key not in config]:
        raise InputError(
            f"The config has no {absent[0]}. Begin a config of your own with "
            "`defaults: [config, _self_]`, and find it with --config-dir."
        )
    build("", _GivenWeights, {key: tidy(config.get(key)) for key in WEIGHT_KEYS})
    return build("", Options, {key: config[key] for key in config if key not in elsewhere})
