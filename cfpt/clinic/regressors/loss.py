"""The one model of loss to follow-up, and the rewards that it makes good.

With W a patient's weight (0 once lost, and else 1 over their chance of having stayed) and m a
forecast of their outcome from what is known so far, an outcome Y becomes

    W Y + the sum over time of  m * (the fall in W)

This is the doubly robust transformation of Rubin and van der Laan (2007). Its mean is Y's if either
W or m is right, as long as who is lost depends only on what was recorded before.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.basis import Basis
from cfpt.clinic.reach import LEAST_CHANCE
from cfpt.clinic.regressors.hazards import PerSpell, Places, RiskSets
from cfpt.clinic.regressors.predictors import Predictors
from cfpt.clinic.regressors.ridge import Ridge
from cfpt.data.episodes import Episodes
from cfpt.data.follow_up import End, FollowUp

_GRID = 16  # Times of losses, and as many of other ends, at which m is found: a budget of time.
_HEAVIEST = -np.log(LEAST_CHANCE)


class Completed(NamedTuple):
    """A step's outcome is its `reward`, plus `observed` times whatever follows it."""

    reward: Float[np.ndarray, " steps"]
    observed: Float[np.ndarray, " steps"]
    loss_by: tuple[str, ...] = ()  # What predicts being lost, besides the time and the action.
    outcome_by: tuple[str, ...] = ()

    def to_go(self, log: Episodes) -> Float[np.ndarray, " steps"]:
        """The return from each step on."""
        rest = self.reward.copy()
        for steps in log.steps_by_time[:0:-1]:
            rest[steps - 1] += self.observed[steps - 1] * rest[steps]
        return rest


def completed(spells: FollowUp, predictors: Predictors) -> Completed:
    own = (_over_time if spells.aim.is_timed else _at_visits)(spells, predictors)
    decides = np.diff(spells.step, prepend=-1) != 0
    if decides.all():
        return own
    # Several spells under one decision follow each other as steps do.
    logs, first = np.log(np.where(own.observed > 0, own.observed, 1)), np.flatnonzero(decides)
    before = logs.cumsum() - logs
    reward = np.bincount(spells.step, own.reward * np.exp(before - before[first][spells.step]))
    return own._replace(reward=reward, observed=np.multiply.reduceat(own.observed, first))


def _over_time(spells: FollowUp, predictors: Predictors) -> Completed:
    """Events, then becoming free, come before a loss at the same time. m is from their hazards."""
    aim, lost = spells.aim, spells.ending(End.LOST)
    times, (start, stop) = np.unique_inverse([spells.start, spells.stop])
    enter, goes_on = start + (spells.visit > 0), ~spells.ending(*End)
    shift = predictors.stratum * (len(times) + 1)
    sets = RiskSets(shift + enter, shift + stop + goes_on, lost)
    loss, loss_by = predictors.of_loss(sets, predictors.stratum)
    events, freed = spells.ending(End.EVENT), spells.ending(End.FREE)
    event, outcome_by = predictors.of_ending(RiskSets(enter, stop + ~events, events))
    free, freed_by = predictors.of_ending(RiskSets(enter, stop + ~(events | freed), freed))

    def weight(time: float) -> PerSpell:
        moment = times.searchsorted(time, "right")
        places = sets.place_of(np.arange(shift.max() + 1, step=len(times) + 1) + moment)
        since = loss.between(sets.span[0], places[predictors.stratum].clip(*sets.span))
        return np.exp(np.minimum(since, _HEAVIEST)) * ~(lost & (spells.stop <= time))

    ends = (np.unique(spells.stop[each]) for each in (lost, events | freed) if each.any())
    grid = np.unique([0, aim.until, *np.concatenate([_spread(each) for each in ends])])
    observed = later = weight(aim.until)
    reward, is_time = observed * spells.reward, aim.measure == "time"
    ahead = np.full(len(lost), 1.0 - is_time)  # The chance of staying free, or the time left free.
    for low, high in zip(np.append(-1e-9, grid[:-1])[::-1], grid[::-1], strict=True):
        moments = times.searchsorted([low, high], "right")
        ending, freeing = (each.between(*each.sets.place_of(moments)) for each in (event, free))
        staying, spared = np.exp(-ending - freeing), freeing / (ending + freeing + 1e-300)
        left = spared * (aim.until - low) + (1 - spared) * (high - low) / 2 if is_time else spared
        after, ahead = ahead, staying * (ahead + is_time * (high - low)) + (1 - staying) * left
        if len(inside := spells.stop[lost & (spells.stop > low) & (spells.stop <= high)]):
            forecast = ahead + (after - ahead) * (inside.mean() - low) / (high - low)
            forecast += is_time * (inside.mean() - spells.start)
            earlier = weight(low)
            reward += aim.reward_for(forecast) * (earlier - later)
            later = earlier
    return Completed(reward, observed, loss_by, (*outcome_by, *freed_by))


def _spread(times: Float[np.ndarray, " distinct"]) -> Float[np.ndarray, " grid"]:
    return np.quantile(times, np.linspace(0, 1, _GRID + 1), method="nearest")


def _at_visits(spells: FollowUp, predictors: Predictors) -> Completed:
    """Each kind of loss is made good by those who were at risk of it. m is a ridge regression."""
    ended, visit = spells.ending(End.COMPLETED, End.UNRECORDED), spells.visit
    kinds = {
        End.LOST: np.ones(len(visit), bool),
        End.UNRECORDED: ended,
        End.CUT: ~ended & ~spells.ending(End.LASTED),
    }
    cell, observed = predictors.stratum * (visit.max() + 1) + visit, np.ones(len(visit))
    falls, loss_by = {}, list[str]()
    for end, at_risk in kinds.items():
        if (lost := spells.ending(end)).any():
            at_risk = at_risk & (observed > 0)
            sets = RiskSets(cell, cell + (at_risk & ~lost), lost)
            known = predictors.with_reward(spells) if end == End.CUT else predictors
            loss, names = known.of_loss(sets, cell)
            weight = np.exp(np.minimum(loss.between(*sets.span), _HEAVIEST)) * ~lost
            falls[end] = observed * (1 - weight), known
            observed, loss_by = observed * weight, [*loss_by, *names]
    outcome, reward = _outcomes(spells, observed), observed * spells.reward
    for end, (fall, known) in falls.items():
        earned = spells.reward * (end == End.CUT)
        rest = _forecast(outcome - earned, observed * kinds[end], visit, known)
        reward += fall * (earned + rest)
    return Completed(reward, observed, tuple(dict.fromkeys(loss_by)), tuple(predictors.names))


def _outcomes(spells: FollowUp, observed: PerSpell) -> PerSpell:
    """Each spell's reward and all that follows. Later losses take their visit's mean."""
    outcome, visit = spells.reward.astype(float), spells.visit
    order = np.argsort(visit, kind="stable")
    known = spells.reward[spells.ending(End.COMPLETED)]
    for own in np.split(order, np.bincount(visit).cumsum()[:-1])[:0:-1]:
        weight = observed[own]
        usual = known.mean() if len(known) else 0
        mean = np.average(outcome[own], weights=weight) if weight.any() else usual
        outcome[own - 1] += mean + weight * (outcome[own] - mean)
    return outcome


def _forecast(outcome: PerSpell, weight: PerSpell, visit: Places, known: Predictors) -> PerSpell:
    """The visit's and the action's means are not shrunk."""
    if not weight.any():
        return np.zeros(len(outcome))
    forecast = np.full(len(outcome), np.average(outcome, weights=weight))
    for group in (visit, known.action):
        forecast += _means(group, outcome - forecast, weight)[group]
    terms = Basis.of(known.design, known.design.shape[1], known.rng(), known.order)[1]
    return forecast + Ridge(terms, known.fold, weight).fit(outcome - forecast).held_out


def _means(
    group: Int[np.ndarray, " spells"], values: PerSpell, weight: PerSpell
) -> Float[np.ndarray, " groups"]:
    return np.bincount(group, weight * values) / np.maximum(np.bincount(group, weight), 1e-12)
