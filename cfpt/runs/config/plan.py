"""Everything that a command asks for, validated before any of it is computed."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig

from cfpt.errors import InputError, Unavailable
from cfpt.methods.base import Weights
from cfpt.names import find
from cfpt.pipeline import weights_for
from cfpt.runs.config.hydra_options import as_written
from cfpt.runs.config.options import (
    RUN_KEYS,
    WEIGHT_KEYS,
    Experiment,
    Extra,
    Options,
    Part,
    options_of,
)
from cfpt.runs.config.overrides import Cell, override_keys
from cfpt.runs.config.parts import has_key, is_built_in
from cfpt.runs.config.request import Request
from cfpt.runs.config.setups import Setup, env_class, foreign_keys, setup_from, without_keys
from cfpt.runs.config.variables import Hidden
from cfpt.runs.records import digest, slug
from cfpt.settings import tidy

_MOST_FITS = 2_000_000
_NAMING = ("baseline", "baseline._target_", "baseline.name")
_SWEEP = Experiment(name="sweep", parts={"sweep": Part(figure="sweep")})


@dataclass(frozen=True, eq=False)
class Engine:
    """What computes a point: the launcher in `config`, how many workers or tasks, and how wide."""

    config: DictConfig
    workers: int | None
    vmap: int | None

    @property
    def launcher(self) -> str | None:
        name = self.config.hydra.launcher["_target_"].rpartition(".")[2]
        return None if name == "BasicLauncher" else name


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
    engine: Engine

    @cached_property
    def name(self) -> str:
        """Such as `cfpt w=0.8 eta=0.7 lambda=0.3 target.episodes=500`."""
        settings = self.used_weights | {
            key.removeprefix("env.").removeprefix("baseline."): value
            for key, value in self.overrides.items()
            if key not in (*_NAMING, *WEIGHT_KEYS)
        }
        return " ".join([self.setup.name, *(f"{key}={value}" for key, value in settings.items())])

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
    """The points that share one directory and one report."""

    name: str
    overrides: list[str]
    options: Options
    config: dict[str, Any]
    whole_config: DictConfig
    named_directory: tuple[str, str] | None  # The key that names it, and its value.
    hidden: Hidden
    is_users_own: bool  # False if its configs came from somebody else's run.
    descriptions: dict[str, str] = field(default_factory=dict)  # Of the data, by setup key.
    has_patients: bool = False  # Whether any data is not a simulator's.
    points: dict[str, Point] = field(default_factory=dict)
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    extras: dict[str, set[Extra]] = field(default_factory=dict)  # By unit key.
    skipped: dict[str, None] = field(default_factory=dict)  # Reasons, each once and in order.

    def drop(self, setup: Setup, cause: str) -> None:
        self.points = {key: p for key, p in self.points.items() if p.setup.key != setup.key}
        is_of_several = len(self.parts) > 1
        for name, part in list(self.parts.items()):
            kept = [member for member in part["members"] if member["point"] in self.points]
            if len(kept) == len(part["members"]):
                continue
            reason = f"baseline={setup.name}{f' in {name}' * is_of_several}: {cause}"
            if not kept and self.options.experiment and not is_built_in(name):
                raise InputError(f"Nothing can run in the part {name}. {reason}")
            self.skipped[reason] = None
            part["members"] = kept
            if not kept:
                del self.parts[name]

    @cached_property
    def units(self) -> dict[str, Unit]:
        return {unit.key: unit for point in self.points.values() for unit in point.units}

    @cached_property
    def key(self) -> str:
        return digest(sorted(self.points), sorted(self.parts), self.options.from_dir)

    @cached_property
    def setups(self) -> dict[str, Setup]:
        return {point.setup.key: point.setup for point in self.points.values()}

    @cached_property
    def directory(self) -> Path:
        if self.named_directory:
            return Path(self.named_directory[1])
        return Path(self.options.output_dir) / f"{slug(self.name)}-{self.key[:10]}"


def plans_for(request: Request, cells: Iterable[Cell] | None = None) -> list[Plan]:
    """One plan, unless the command sweeps where results go."""
    composer, explicit = request.composer, override_keys(request.overrides)
    plans: dict[str, Plan] = {}
    launchers: dict[tuple[str, ...], str] = {}
    engines: dict[tuple[str, int | None, int | None], Engine] = {}
    applied, ignored = set[str](), dict[str, dict[str, Any]]()
    is_own = not composer.consent or composer.consent.is_own
    for cell in request.cells() if cells is None else cells:
        config, whole = composer.resolve(cell), composer.whole(cell)
        options, directory = options_of(config), composer.directory(cell)
        if cell.composed not in launchers:
            launchers[cell.composed] = json.dumps(as_written(whole, "launcher"))
        sizes = options.workers, options.vmap
        engine = engines.setdefault((launchers[cell.composed], *sizes), Engine(whole, *sizes))
        swept = {key: value for key, value in cell.swept.items() if not _is_about_running(key)}
        experiment = options.experiment or _plain_experiment(config, bool(swept))
        if (place := json.dumps([directory, *map(config.get, RUN_KEYS)])) not in plans:
            about = experiment.name, request.overrides, options, config, whole, directory
            plans[place] = Plan(*about, composer.hidden, is_own)
        plan = plans[place]
        _check_methods(experiment, options, explicit)
        for name, part in experiment.parts.items():
            if part.each_site and part.variants and "baseline" in explicit:
                plan.skipped[f"{name}: it compares its own methods, and baseline is set."] = None
                continue
            if part.each_site:
                part = find("over_sites")(part, setup_from(config).env, plan.skipped)
            if not part.fits:
                plan.parts[name] = {"figure": part.figure, "members": []}
            for axes, own in part.settings(explicit, options.join):
                if key := next(filter(_is_about_running, own), None):
                    raise InputError(f"An experiment cannot vary {key}. Sweep it with -m.")
                varied = composer.resolve(composer.varied(cell, own, explicit)) if own else config
                if absent := _absent_from_env(name, own, varied):
                    plan.skipped[f"{name}: this env has no {absent}."] = None
                    continue
                axes, own = (_labels(each, composer.hidden) for each in (axes, own))
                # As with a weight, a method ignores a key that is for another.
                foreign = foreign_keys(varied, explicit)
                applied |= explicit - foreign
                ignored |= dict.fromkeys(foreign, varied)
                kept = {key: value for key, value in swept.items() if key not in foreign}
                point = _point(
                    without_keys(varied, foreign), kept | own, engine, None if own else options
                )
                try:
                    point = _add(plan, point, part.keep)
                except Unavailable as error:
                    if not options.experiment:
                        raise
                    plan.skipped[f"tasks of {name}. {error}"] = None
                    continue
                entry = plan.parts.setdefault(name, {"figure": part.figure, "members": []})
                entry["members"].append({"point": point.key, "axes": kept | axes})
    for key in ignored.keys() - applied:
        setup_from(ignored[key])  # It is no method's, so this names the mistake.
    return list(plans.values())


def _check_methods(experiment: Experiment, options: Options, explicit: set[str]) -> None:
    compares = any("baseline" in part.vary for part in experiment.parts.values())
    if options.join and not compares:
        raise InputError(
            "join adds to the methods that an experiment compares, and there are none. Add "
            "experiment=benchmark, or use baseline=."
        )
    if compares and "baseline._target_" in explicit and "baseline" not in explicit:
        raise InputError(
            "baseline._target_ would run one class under every method's name. To add it to the "
            "experiment's methods, write join=module.Class."
        )


def _absent_from_env(name: str, own: dict[str, Any], config: dict[str, Any]) -> str | None:
    """A key that a built-in part needs. In the user's own part, the setup refuses such a key."""
    keys = (key for key in own if key.startswith("env."))
    absent = (key for key in keys if not has_key(env_class(config), key.split(".")[1:]))
    return next((key for key in absent if is_built_in(name, key)), None)


def _labels(values: dict[str, Any], hidden: Hidden) -> dict[str, Any]:
    """A list or dictionary cannot label a row or an axis, so it becomes text."""
    return {
        key: json.dumps(value) if isinstance(value, dict | list) else value
        for key, value in hidden.recorded(values).items()
    }


def _is_about_running(key: str) -> bool:
    return key.partition(".")[0] in (*RUN_KEYS, "workers", "vmap", "join", "hydra")


def _plain_experiment(config: dict[str, Any], is_sweep: bool) -> Experiment:
    if is_sweep:
        return _SWEEP
    part = Part(figure="single", keep=("policy_table", "trajectories"))
    return Experiment(name=setup_from(config).name, parts={"run": part})


def _point(
    config: dict[str, Any], overrides: dict[str, Any], engine: Engine, options: Options | None
) -> Point:
    setup, options = setup_from(config), options or options_of(config | {"experiment": None})
    if options.seeds > _MOST_FITS or options.seed >= 2**63 - _MOST_FITS:
        raise InputError(f"seeds may be at most {_MOST_FITS:,}, and seed below 2**62.")
    weights = weights_for(setup.env, {key: tidy(config.get(key)) for key in WEIGHT_KEYS})
    return Point(
        setup, weights, range(options.seed, options.seed + options.seeds), overrides, engine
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
