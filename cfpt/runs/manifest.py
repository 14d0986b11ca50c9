"""Write a plan into its directory, so that results can be read without the command."""

import json
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cfpt.data.files import write_atomically
from cfpt.errors import InputError
from cfpt.runs.compute.progress import shown_if_slow
from cfpt.runs.config.fingerprints import own_code, versions
from cfpt.runs.config.options import WEIGHT_KEYS
from cfpt.runs.config.plan import Plan
from cfpt.runs.config.variables import without_variables
from cfpt.runs.kept_inputs import keep_inputs
from cfpt.runs.ownership import seal
from cfpt.runs.records import (
    COMPARISONS,
    HEADLINE,
    MANIFEST,
    RUN_FORMAT,
    SELECTION,
    VERSION,
    digest,
    slug,
)
from cfpt.runs.results import read_manifest

# Files that describe one command. Records and policies are named by content and never clash.
_PER_COMMAND = (
    "results.csv",
    "config.yaml",
    "report.html",
    "figures",
    MANIFEST,
    COMPARISONS,
    SELECTION,
    HEADLINE,
)
_MOST_SEARCHED = 30  # Earlier runs of the same name, newest first.
_MOST_NAMED = 4


def write_manifest(plan: Plan) -> Path | None:
    """Returns where another command's files in this directory were moved, if there were any."""
    directory = plan.directory
    moved = _set_aside(plan, directory)
    (directory / "records").mkdir(exist_ok=True)  # It shows whose this is, should run.json be lost.
    points = shown_if_slow(plan.points.values(), "Writing the plan")
    manifest = {
        "format": RUN_FORMAT,
        "version": VERSION,
        "key": plan.key,
        "name": plan.name,
        "overrides": without_variables(plan.overrides),
        "command": (command := keep_inputs(plan)),
        "options": plan.options.model_dump(mode="json", by_alias=True, exclude={"experiment"}),
        "versions": versions() | {"code": digest(own_code())},
        "inputs": inputs_of(plan),
        "descriptions": plan.descriptions,
        "setups": {key: plan.hidden.recorded(setup.config) for key, setup in plan.setups.items()},
        "points": {
            point.key: {
                "name": point.name,
                "setup": point.setup.key,
                "weights": point.used_weights,
                "seeds": [point.seeds[0], len(point.seeds)],
                "units": [unit.key for unit in point.units],
            }
            for point in points
        },
        "parts": plan.parts,
        "skipped": list(plan.skipped),
    }
    write_atomically(directory / MANIFEST, json.dumps(manifest))
    config = plan.hidden.recorded(_resolved(plan), as_yaml=True)
    write_atomically(directory / "config.yaml", OmegaConf.to_yaml(config))
    if plan.is_users_own:
        seal(directory, command["started_in"])
    return moved


def inputs_of(plan: Plan) -> dict[str, Any]:
    """What all setups depend on, and then the rest for each, by a digest of its settings."""
    shared = versions() | own_code()
    return {"all": shared} | {
        digest(plan.hidden.recorded(setup.config)): {
            name: value for name, value in setup.inputs.items() if name not in shared
        }
        for setup in plan.setups.values()
    }


def changed_inputs(plan: Plan) -> str | None:
    """Why the latest run of these settings cannot be resumed, if that is for its inputs."""
    places = [plan.directory]
    if not plan.named_directory and not (plan.directory / MANIFEST).exists():
        found = plan.directory.parent.glob(f"{slug(plan.name)}-*/{MANIFEST}")
        places = [file.parent for file in sorted(found, key=lambda file: -file.stat().st_mtime)]
    now = inputs_of(plan)
    for place in places[:_MOST_SEARCHED]:
        try:
            earlier = read_manifest(place) or {"setups": {}}
        except InputError:  # A later release's.
            continue
        if not (common := set(now) & set(map(digest, earlier["setups"].values()))):
            continue
        if not (then := earlier.get("inputs")):
            return f"{place} was written by an earlier release."
        pairs = [(now[key], then.get(key, {})) for key in (*sorted(common), "all")]
        names = list({n: 0 for a, b in pairs for n in a | b if a.get(n) != b.get(n)})
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        return f"{', '.join(names[:_MOST_NAMED])}{more} changed since {place}." if names else None
    return None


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
    earlier = read_manifest(directory)
    if earlier and earlier["key"] == plan.key:
        return None
    if not earlier and not plan.named_directory:  # Its name says whose it is.
        return None
    if not earlier and MANIFEST not in present and not (directory / "records").is_dir():
        raise InputError(
            f"{directory} already has a {present[0]} that cfpt did not write. Choose another "
            "directory, or move it."
        )
    number = 1 + max(
        (int(p.name) for p in directory.glob("earlier/*") if p.name.isdigit()), default=0
    )
    destination = directory / "earlier" / str(number)
    destination.mkdir(parents=True)
    for name in present:
        (directory / name).rename(destination / name)
    return destination
