"""What a rerun has in common with the run that it came from, and what differs."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cfpt.data.files import write_atomically
from cfpt.data.snapshots import snapshot
from cfpt.runs.config.plan import Plan
from cfpt.runs.manifest import inputs_of
from cfpt.runs.records import flatten, is_done, is_input_path, record_path
from cfpt.runs.results import Results

_MOST_NAMED = 6
_DATA = ("the data", "the method's file")
_ROUNDING = 1e-9


def differences(earlier: Results, plan: Plan, is_repeat: bool) -> str:
    """In code, libraries, data and, for a repeat, the settings that it did not name."""
    manifest = earlier.manifest
    then, now = (_values(each) for each in (manifest.get("inputs", {}), inputs_of(plan)))
    then |= {name: {number} for name, number in manifest["versions"].items() if name != "code"}
    # An extended run may have more data or classes than the first, and that is no difference.
    names = [n for n in then | now if then.get(n, set()) - now.get(n, set())]
    names += [n for n in now if n not in then and n.startswith("cfpt/")]

    def change(name: str) -> str:
        old, new = (" and ".join(sorted(each.get(name, ["none"]))) for each in (then, now))
        return f"{name} ({old}, now {new})"

    code = [name for name in names if name.endswith(".py")]
    found = {
        "Code": code if "inputs" in manifest else ["the run is from an earlier release"],
        "Libraries": [change(name) for name in names if name not in (*code, *_DATA)],
        "Data": [_files(plan, name, then[name]) for name in names if name in _DATA],
        "Defaults": list(_defaults(earlier, plan)) if is_repeat else [],
    }
    lines = [f"  {kind}: {_listed(own)}." for kind, own in found.items() if own]
    if not lines:
        return f"The code, libraries and data are those of {earlier.directory}."
    return "\n".join([f"These differ from {earlier.directory}:", *lines])


def _values(inputs: dict[str, dict[str, str]]) -> dict[str, set[str]]:
    values: dict[str, set[str]] = {}
    for own in inputs.values():
        for name, value in own.items():
            values.setdefault(name, set()).update(value.split() if name in _DATA else [value])
    return values


def _files(plan: Plan, name: str, digests: set[str]) -> str:
    """Those whose content the first run did not read."""
    group = "env." if name == _DATA[0] else "baseline."
    flat = (flatten(setup.config).items() for setup in plan.setups.values())
    paths = {v for own in flat for k, v in own if k.startswith(group) and is_input_path(k) and v}
    new = (path for path in sorted(paths) if Path(path).expanduser().is_file())
    return ", ".join(path for path in new if snapshot(path, group).digest not in digests) or name


def _defaults(earlier: Results, plan: Plan) -> Iterator[str]:
    seen = set()
    for old, point in zip(earlier.points, plan.points.values(), strict=False):
        then = flatten(earlier.setup(old)) | earlier.points[old]["weights"]
        now = flatten(plan.hidden.recorded(point.setup.config)) | point.used_weights
        for key in then.keys() & now.keys():
            is_file = is_input_path(key) or key.endswith((".more", ".forbid", "._target_"))
            if then[key] != now[key] and not is_file and key not in seen:
                seen.add(key)
                yield f"{key} ({then[key]}, now {now[key]})"


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def take_over_fits(earlier: Results, plan: Plan) -> None:
    """A fit's key covers its settings, data and code, so one with the same key is the same fit."""
    for key in plan.units:
        extras = plan.extras[key]
        if is_done(earlier.directory, key, extras) and not is_done(plan.directory, key, extras):
            files = (earlier.record(key) or {})["files"].values()
            for file in (
                *files,
                record_path(earlier.directory, key).relative_to(earlier.directory),
            ):
                if (plan.directory / file).resolve().is_relative_to(plan.directory.resolve()):
                    write_atomically(plan.directory / file, (earlier.directory / file).read_bytes())


def rows_of(results: Results) -> dict[tuple[int, int], dict[str, Any]]:
    """By the place of each fit in its command, which a change of code or path does not move."""
    return {
        (place, seed): record["row"]
        for place, point in enumerate(results.points.values())
        for seed, key in enumerate(point["units"])
        if (record := results.record(key))
    }


def agreement(then: dict[tuple[int, int], dict[str, Any]], results: Results) -> str:
    now, gaps, changed = rows_of(results), dict[str, float](), set()
    shared = [
        fit for fit in then.keys() & now.keys() if then[fit]["baseline"] == now[fit]["baseline"]
    ]
    for fit in shared:
        for name in then[fit].keys() & now[fit].keys() - {"note"}:
            old, new = then[fit][name], now[fit][name]
            is_number = isinstance(old, int | float) and isinstance(new, int | float)
            agrees = math.isclose(old, new, abs_tol=_ROUNDING) if is_number else old == new
            if not agrees:
                gaps[name] = max(gaps.get(name, 0), abs(old - new) if is_number else 0)
                changed.add(fit)
    if not shared:
        return "The first run has no fit to compare with."
    if not changed:
        return f"All {len(shared):,} fits that both runs have give the same results."
    order = sorted(gaps, key=lambda name: (name not in ("true_reward", "value", "verdict"), name))
    said = [name + f" by up to {gaps[name]:.2g}" * bool(gaps[name]) for name in order]
    return f"{len(changed):,} of {len(shared):,} fits differ from the first run: {_listed(said)}."
