"""What a fitted model found, in tables and a few lines that a clinician can read."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfpt.data import SOURCE, TARGET
from cfpt.data.claims import Aim
from cfpt.latent.classes.model import LatentModel
from cfpt.latent.classes.selection import Candidate
from cfpt.latent.hidden.chain import Chain
from cfpt.latent.hidden.columns import Column
from cfpt.latent.hidden.model import HiddenModel
from cfpt.latent.hidden.search import Trial

SITES = {SOURCE: "source", TARGET: "target"}
_DESCRIBED_VISITS = 60_000  # A budget of time.


def candidates(tried: list[Candidate | Trial]) -> pd.DataFrame:
    """`held_out_log_likelihood` compares candidates of one form, and `held_out_events` chains."""
    rows = []
    for each in tried:
        row: dict[str, object]
        if isinstance(each, Trial):
            form, record, structure = each.chain.form, each.record, _chain_structure(each.chain)
            row = {"classes": each.chain.n_classes, "factored": form.name == "levels"}
            more = {"form": form.name, "hidden_states": form.n_states}
            more["held_out_events"] = round(each.events.sum(), 2)
        else:
            record, structure, more = each.held_out, _class_structure(each), {"form": "classes"}
            row = {"classes": each.posterior.shape[1], "factored": each.factored}
        row |= {
            "held_out_log_likelihood": round(record.sum(), 2),
            "structure": "; ".join(structure),
        }
        rows.append(row | more)
    return pd.DataFrame(rows)


def class_message(model: LatentModel, sites: list[int]) -> str:
    shares = model.mixture.shares
    kind = "factored" if model.chosen.factored else "unfactored"
    heading = f"the latent model is {kind}, with {_classes(shares.shape[1])}."
    return "\n  ".join([heading, *_shares(shares, sites), *_class_structure(model.chosen)])


def hidden_message(model: HiddenModel, sites: list[int]) -> str:
    chain = model.fits[0]
    form, used = (
        chain.form,
        len(chain.form.binned + chain.form.scored + chain.form.regimens.columns),
    )
    if form.name == "levels":
        levels = ", ".join(f"{name} ({size})" for name, size in form.factors.items())
        lines = [f"the latent model has {_classes(chain.n_classes)} and hidden levels of {levels}."]
        lines += _shares(chain.start.sum(axis=2), sites) if chain.n_classes > 1 else []
    elif form.n_states == 1:
        lines = ["the latent model has one hidden state: the readings do not tell patients apart."]
    else:
        lines = [f"the latent model has {form.n_states} hidden states that change over time."]
    if len(model.fits) > 1:
        lines.append(
            f"{len(model.fits)} fits are averaged; the table of states describes the first."
        )
    if ignored := model.visits.readings.shape[1] - used:
        lines.append(f"it ignores {ignored} of {ignored + used} columns.")
    return "\n  ".join(lines)


def hidden_states(
    model: HiddenModel, q: Float[np.ndarray, "regimens fits states actions"], aim: Aim
) -> pd.DataFrame:
    """A row per hidden state, the target's commonest first, from one draw of the logged paths.

    Readings are the median, with the 10th and 90th percentiles. Outcomes are those that followed
    under the logged care. The advice is for a patient known to be in that state.
    """
    chain, space, visits = model.fits[0], model.space, model.visits
    stride = -(-np.bincount(visits.hospital, minlength=2) * 2 // _DESCRIBED_VISITS)
    first = np.append(0, (visits.hospital[visits.admissions] == SOURCE).sum())
    sampled = (visits.episode - first[visits.hospital]) % stride[visits.hospital] == 0
    visits = chain.form.explained(visits.where(sampled))
    steps = np.flatnonzero(visits.acted)
    hidden, episode = (
        chain.draw_path(visits, np.random.default_rng(0))[steps],
        visits.episode[steps],
    )
    kind, state = np.divmod(hidden, chain.form.n_states)
    in_target, reward = visits.hospital[steps] == TARGET, pd.Series(visits.reward[steps])
    ending = pd.Series(visits.outcome[steps]).groupby(episode).transform("last")
    advice = q[chain.form.regimen(visits)[steps], kind, state].argmax(axis=1)

    def by_state(values: np.ndarray | pd.Series) -> "pd.api.typing.SeriesGroupBy":
        return pd.Series(values).groupby(hidden)

    def commonest(labels: tuple[str, ...], codes: np.ndarray) -> pd.Series:
        return by_state(codes).agg(lambda each: labels[np.bincount(each).argmax()])

    columns = {"target share": (by_state(in_target).sum() / in_target.sum()).round(4)}
    if chain.n_classes > 1:
        columns["class"] = by_state(kind).first()
    columns["advice"] = commonest(space.action_labels, advice)
    columns["usual action"] = commonest(space.action_labels, visits.action[steps])
    for number, label in enumerate(np.array(space.state_labels)[space.terminal], 1):
        columns[f"share ending in {label}"] = by_state(ending == number).mean().round(2)
    to_come = reward[::-1].groupby(episode[::-1]).cumsum()[::-1]
    columns["mean reward to come"] = aim.shown(by_state(to_come).mean().round(3))
    readings = {
        column.reading.name: by_state(visits.readings[steps, column.place]).agg(_typical, column)
        for column in sorted(chain.form.binned + chain.form.scored, key=lambda each: each.place)
    }
    taken = {"hidden state", *columns}
    named = {
        f"{name} (reading)" if name in taken else name: each for name, each in readings.items()
    }
    table = pd.DataFrame(columns | named)
    table = table.sort_values("target share", ascending=False, kind="stable")
    return table.rename_axis("hidden state").reset_index()


def _typical(readings: pd.Series, column: Column) -> str:
    values = np.sort(readings.to_numpy())[: readings.count()]
    if not len(values):
        return ""
    if column.reading.levels is not None:
        counts = np.bincount(values.astype(int))
        return f"{column.reading.levels[counts.argmax()]} ({counts.max() / len(values):.0%})"
    low, middle, high = (
        np.format_float_positional(values[int(share * len(values))], 3, False, False, "-")
        for share in (0.1, 0.5, 0.9)
    )
    return f"{middle} ({low} to {high})"


def _classes(count: int) -> str:
    return "one class" if count == 1 else f"{count} classes"


def _shares(shares: Float[np.ndarray, "hospitals classes"], sites: list[int]) -> list[str]:
    return [f"{SITES[s]} shares: {', '.join(f'{x:.3f}' for x in shares[s])}" for s in sites]


def _class_structure(candidate: Candidate) -> list[str]:
    names = {"admission": "first state", "behavior": "action"}
    return [
        f"{names.get(v.role, v.value.name)} <- {', '.join(p.name for p in v.parents) or 'nothing'}"
        for v in candidate.variables
    ]


def _chain_structure(chain: Chain) -> list[str]:
    ending = "ending (on arrival)" if chain.form.ends_on_arrival else "ending"
    return [
        f"{ending if name == '[ending]' else name} <- {', '.join(parents) or 'nothing'}"
        for name, parents in chain.parents.items()
    ]
