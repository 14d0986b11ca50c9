"""Everything that a command asks for, validated before any of it is computed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Literal, NamedTuple

from pydantic import Field

from cfpt.errors import InputError
from cfpt.methods.base import Weights
from cfpt.pipeline import weights_for
from cfpt.runs.config.overrides import Cell, Composer, override_keys, sweep_cells, tidy
from cfpt.runs.config.setups import SETUP_KEYS, Setup, build, digest, setup_from
from cfpt.settings import Count, Index, Settings, suggest

Extra = Literal["policy_table", "trajectories", "features"]
WEIGHT_KEYS = ("w", "eta", "lambda")
_MOST_FITS = 2_000_000


class Part(Settings):
    """One table or figure of an experiment, and the points that it needs."""

    figure: str = "comparison"  # A module with `draw`; a bare name is one of cfpt's own.
    vary: dict[str, list[Any]] = Field(default_factory=dict)
    variants: dict[str, dict[str, Any]] = Field(default_factory=dict)
    fits: bool = True  # False for a figure that reads another run's results.
    keep: tuple[Extra, ...] = ()

    def settings(self, explicit: set[str]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Each point's place on the figure's axes, and its overrides. The user's own keys win."""
        vary = {key: values for key, values in self.vary.items() if key not in explicit}
        variants = self.variants or {"": {}}
        for variant, values in product(variants if self.fits else (), product(*vary.values())):
            chosen = dict(zip(vary, values, strict=True))
            own = {k: v for k, v in (variants[variant] | chosen).items() if k not in explicit}
            yield chosen | ({"variant": variant} if variant else {}), own


class Experiment(Settings):
    name: str
    parts: dict[str, Part]


class Tracking(Settings):
    enabled: bool = True
    experiment: str = Field("cfpt", min_length=1, coerce_numbers_to_str=True)


class Options(Settings):
    """The top-level keys that are not part of a setup."""

    seed: Index
    seeds: Count
    patients: tuple[int | str, ...] | None
    from_dir: str | None = Field(alias="from")
    output_dir: str
    workers: Count | None
    tracking: Tracking
    experiment: Experiment | None = None


class Unit(NamedTuple):
    """One fit: a row of results."""

    setup: Setup
    weights: Weights
    seed: int
    key: str


@dataclass(frozen=True, eq=False)
class Point:
    """A setting with its seeds: one MLflow run."""

    setup: Setup
    weights: Weights
    seeds: range
    overrides: dict[str, Any]  # What sets it apart from the command's other points.

    @cached_property
    def used_weights(self) -> dict[str, float]:
        return self.weights.used_by(self.setup.method)

    @cached_property
    def units(self) -> list[Unit]:
        keys = (digest(self.setup.key, self.used_weights, seed) for seed in self.seeds)
        return [Unit(self.setup, self.weights, *u) for u in zip(self.seeds, keys, strict=True)]

    @cached_property
    def key(self) -> str:
        return digest([unit.key for unit in self.units])


@dataclass
class Plan:
    name: str
    overrides: list[str]
    options: Options
    config: dict[str, Any]
    points: dict[str, Point] = field(default_factory=dict)
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    extras: dict[str, set[Extra]] = field(default_factory=dict)  # By unit key.
    skipped: dict[str, None] = field(default_factory=dict)  # Reasons, each once and in order.

    def drop(self, setup: Setup, reason: str) -> None:
        self.skipped[reason] = None
        self.points = {key: p for key, p in self.points.items() if p.setup.key != setup.key}
        for name, part in list(self.parts.items()):
            if members := part["members"]:
                part["members"] = [member for member in members if member["point"] in self.points]
                if not part["members"]:
                    del self.parts[name]

    @cached_property
    def units(self) -> dict[str, Unit]:
        return {unit.key: unit for point in self.points.values() for unit in point.units}

    @cached_property
    def key(self) -> str:
        return digest(sorted(self.points), sorted(self.parts), self.options.from_dir)


def plan_for(overrides: list[str]) -> Plan:
    composer, explicit = Composer(), override_keys(overrides)
    plan = None
    for cell in sweep_cells(overrides):
        config = composer.resolve(cell)
        options = _options(config)
        experiment = options.experiment or _plain_experiment(config, bool(cell.swept))
        plan = plan or Plan(experiment.name, overrides, options, config)
        for name, part in experiment.parts.items():
            if not part.fits:
                plan.parts[name] = {"figure": part.figure, "members": []}
            for axes, own in part.settings(explicit):
                if absent := composer.absent_from_env(cell, own):
                    plan.skipped[f"{name}: this env has no {absent}."] = None
                    continue
                varied = composer.resolve(composer.varied(cell, own)) if own else config
                point = _add(plan, _point(varied, cell, own), part.keep)
                entry = plan.parts.setdefault(name, {"figure": part.figure, "members": []})
                entry["members"].append({"point": point.key, "axes": cell.swept | axes})
    assert plan is not None
    return plan


def _plain_experiment(config: dict[str, Any], is_sweep: bool) -> Experiment:
    if is_sweep:
        return Experiment(name="sweep", parts={"sweep": Part(figure="sweep")})
    part = Part(figure="single", keep=("policy_table", "trajectories"))
    return Experiment(name=setup_from(config).name, parts={"run": part})


def _options(config: dict[str, Any]) -> Options:
    elsewhere = (*SETUP_KEYS, *WEIGHT_KEYS)
    allowed = [*elsewhere, *(info.alias or name for name, info in Options.model_fields.items())]
    if unknown := [key for key in config if key not in allowed]:
        raise InputError(f"{unknown[0]} is not a setting. {suggest(unknown[0], allowed)}")
    return build("", Options, {key: config[key] for key in config if key not in elsewhere})


def _point(config: dict[str, Any], cell: Cell, own: dict[str, Any]) -> Point:
    setup, options = setup_from(config), _options(config | {"experiment": None})
    if options.seeds > _MOST_FITS or options.seed >= 2**63 - _MOST_FITS:
        raise InputError(f"seeds may be at most {_MOST_FITS:,}, and seed below 2**62.")
    weights = weights_for(setup.env, {key: tidy(config.get(key)) for key in WEIGHT_KEYS})
    return Point(
        setup, weights, range(options.seed, options.seed + options.seeds), cell.swept | own
    )


def _add(plan: Plan, point: Point, keep: tuple[Extra, ...]) -> Point:
    point = plan.points.setdefault(point.key, point)
    for unit in point.units:
        # Trajectories are bulky, and figures show patients of the first seed only.
        wanted = (extra for extra in keep if extra != "trajectories" or unit.seed == point.seeds[0])
        plan.extras.setdefault(unit.key, set()).update(wanted)
    if len(plan.extras) > _MOST_FITS:
        raise InputError(f"The command needs over {_MOST_FITS:,} fits. Split it into several.")
    return point
