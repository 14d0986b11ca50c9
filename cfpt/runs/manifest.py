"""Write a plan into its directory, so that results can be read without the command."""

import json
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cfpt.errors import InputError
from cfpt.runs.config.plan import WEIGHT_KEYS, Plan, Point
from cfpt.runs.config.setups import code_fingerprint, versions
from cfpt.runs.results import MANIFEST, RUN_FORMAT, VERSION, Results
from cfpt.storage.files import write_atomically

# Files that describe one command. Records and policies are named by content and never clash.
_PER_COMMAND = ("results.csv", "config.yaml", "report.html", "figures", MANIFEST)


def point_name(point: Point) -> str:
    """Such as `cfpt w=0.8 eta=0.7 lambda=0.3 target.episodes=500`."""
    elsewhere = ("baseline", *WEIGHT_KEYS)
    settings = point.used_weights | {
        key.removeprefix("env.").removeprefix("baseline."): value
        for key, value in point.overrides.items()
        if key not in elsewhere
    }
    return " ".join([point.setup.name, *(f"{key}={value}" for key, value in settings.items())])


def write_manifest(plan: Plan, directory: Path) -> Path | None:
    """Returns where another command's files in this directory were moved, if there were any."""
    moved = _set_aside(plan, directory)
    points = plan.points.values()
    manifest = {
        "format": RUN_FORMAT,
        "version": VERSION,
        "key": plan.key,
        "name": plan.name,
        "overrides": plan.overrides,
        "options": plan.options.model_dump(mode="json", by_alias=True, exclude={"experiment"}),
        "versions": versions() | {"code": code_fingerprint()},
        "setups": {point.setup.key: point.setup.config for point in points},
        "points": {
            point.key: {
                "name": point_name(point),
                "setup": point.setup.key,
                "weights": point.used_weights,
                "seeds": [point.seeds[0], len(point.seeds)],
                "units": [unit.key for unit in point.units],
            }
            for point in points
        },
        "parts": plan.parts,
    }
    write_atomically(directory / MANIFEST, json.dumps(manifest))
    write_atomically(directory / "config.yaml", OmegaConf.to_yaml(_resolved(plan)))
    return moved


def _resolved(plan: Plan) -> dict[str, Any]:
    """The command's config, with each weight filled in if all points share it."""
    config = dict(plan.config)
    dumps = [point.weights.model_dump(by_alias=True) for point in plan.points.values()]
    for key in WEIGHT_KEYS:
        values = sorted({dump[key] for dump in dumps})
        config[key] = values[0] if len(values) == 1 else values or None
    return config


def _set_aside(plan: Plan, directory: Path) -> Path | None:
    present = [name for name in _PER_COMMAND if (directory / name).exists()]
    if not present:
        return None
    if MANIFEST not in present:
        raise InputError(
            f"{directory} already has a {present[0]} that cfpt did not write. Choose another "
            "directory, or move it."
        )
    if Results(directory).manifest["key"] == plan.key:
        return None
    number = 1 + max(
        (int(p.name) for p in directory.glob("earlier/*") if p.name.isdigit()), default=0
    )
    destination = directory / "earlier" / str(number)
    destination.mkdir(parents=True)
    for name in present:
        (directory / name).rename(destination / name)
    return destination
