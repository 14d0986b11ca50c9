"""A small pair of simulated logs, laid out as a user's own would be."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from cfpt.data import Episodes, Space
from cfpt.data.files import write_csv
from cfpt.envs.sepsis import Sepsis, SourcePopulation, TargetHospital
from cfpt.errors import InputError


def as_frame(episodes: Episodes, space: Space) -> pd.DataFrame:
    """A row per step, then a row for the final state, which has no action."""
    ends, last = episodes.bounds[1:], episodes.last_steps
    labels = {name.replace(" ", "_"): cells for name, cells in _state_columns(episodes, space)}
    return pd.DataFrame(
        {
            "patient": np.insert(episodes.episode, ends, np.arange(len(episodes))),
            "step": np.insert(episodes.time, ends, episodes.lengths),
            **labels,
            "action": np.insert(np.array(space.action_labels)[episodes.action], ends, ""),
            "reward": np.insert(episodes.reward, ends, 0),
            "terminal": np.insert(
                np.zeros_like(episodes.time), ends, space.terminal[episodes.next_state[last]]
            ),
        }
    )


def _state_columns(episodes: Episodes, space: Space) -> Iterator[tuple[str, np.ndarray]]:
    ends = episodes.bounds[1:]
    state = np.insert(episodes.state, ends, episodes.next_state[episodes.last_steps])
    if space.readings and episodes.readings is not None and episodes.final_readings is not None:
        rows = np.insert(episodes.readings, ends, episodes.final_readings, axis=0)
        for reading, values in zip(space.readings, rows.T, strict=True):
            levels = reading.levels
            yield reading.name, np.array(levels)[values.astype(int)] if levels else values.round(1)
    elif features := space.features:
        for i, (name, levels) in enumerate(zip(features.names, features.levels, strict=True)):
            yield name, np.array(levels)[features.values[state, i]]
    else:
        yield "state", np.array(space.state_labels)[state]


def write_example(directory: Path, raw: bool = False) -> str:
    """Returns the command that runs on the two files. `raw` vitals have noise and gaps."""
    paths = {site: directory / f"{site}.csv" for site in ("source", "target")}
    if existing := [path for path in paths.values() if path.exists()]:
        raise InputError(f"{existing[0]} exists already. Choose another directory.")
    env = Sepsis(
        source=SourcePopulation(episodes=3000),
        target=TargetHospital(episodes=1000),
        readings=raw,
        noise=0.5 * raw,
        missing=0.1 * raw,
    )
    cohorts = env.task(0).cohorts
    for path, episodes in zip(
        paths.values(), (cohorts.source_episodes(""), cohorts.target), strict=True
    ):
        frame = as_frame(episodes, cohorts.space)
        write_csv(path, frame)
    overrides = [f"env.{site}.path={path}" for site, path in paths.items()]
    overrides.append(f"env.columns.state=[{','.join(frame.columns[2:-3])}]")
    return f"Wrote two simulated logs. Try:\ncfpt env=logs {shlex.join(overrides)}"
