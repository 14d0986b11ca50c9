from dataclasses import replace

import numpy as np
import pytest
from support import episodes_of

from cfpt import InputError, SavedPolicy, Space, TabularPolicy
from cfpt.data import Dose, Features, Reading
from cfpt.data.binning.restating import encoded_space
from cfpt.data.encodings import Cuts
from cfpt.latent.policies.belief import BeliefPolicy
from cfpt.policies.transfer import adapted, unadvised, unadvised_steps


def featured(names, levels, values, actions):
    features = Features(names, levels, np.array(values))
    labels = tuple(map(str, range(len(values))))
    return Space(labels, actions, np.zeros(len(values), bool), 5, -1.0, features)


def raw(*readings, actions=("a", "b", "c")):
    return Space(("in care", "end"), actions, np.array([False, True]), 5, -1.0, None, readings)


def advice(policy, seen):
    seen = np.array(seen)
    return policy.act(policy.begin(seen), seen).argmax(axis=1).tolist()


OWN = featured(("hr", "bp"), (("low", "high"),) * 2, [[0, 0], [0, 1], [1, 0]], ("a", "b", "c"))
SAVED = SavedPolicy(TabularPolicy.deterministic([0, 1, 2], 3), OWN)
CELLS = np.array([[0, 0], [1, 0], [1, 1]])
RAW = SavedPolicy(
    TabularPolicy.deterministic([0, 0, 1, 2], 3),
    encoded_space(
        raw(Reading("hr"), Reading("unused"), Reading("vent", ("off", "on"))),
        Cuts((0, 2), ((100.0,), (1.0,)), CELLS, np.array([3, 2, 1]), CELLS * [120.0, 1]),
    ),
)


def test_states_and_actions_match_by_label_and_the_rest_falls_back():
    values = [[0, 0], [0, 1], [1, 0], [1, 1]]
    other = featured(("BP", "hr"), (("high", "low"),) * 2, values, ("z", "c", "b"))
    assert unadvised(SAVED, other).tolist() == [True, False, False, True]
    fallback = TabularPolicy.deterministic([0] * 4, 3)
    assert adapted(SAVED, other, fallback).actions.tolist() == [0, 2, 1, 0]
    with pytest.raises(InputError, match="no advice"):
        adapted(SAVED, other)


def test_a_belief_is_kept_over_renumbered_states_and_restarts_after_an_unknown_action():
    space = Space(("x", "y"), ("a", "b"), np.zeros(2, bool), 5, -1.0)
    q, admission = np.tile(np.eye(2), (2, 1, 1)), np.tile([0.6, 0.4], (2, 1))
    belief = BeliefPolicy(q, admission, np.array([1]), np.array([[0.1, 0.9]]))
    other = replace(space, state_labels=("y", "x"), action_labels=("new", "b", "a"))
    log = episodes_of([(1, 2, 0, 0), (0, 0, 0, 0), (0, 2, 0, 0)])
    assert adapted(SavedPolicy(belief, space), other).along(log).argmax(axis=1).tolist() == [
        2,
        1,
        2,
    ]


def test_readings_match_by_name_and_level():
    other = raw(Reading("vent", ("new", "on", "off")), Reading("HR"), actions=("c", "b", "a"))
    assert advice(adapted(RAW, other), [[2, 70], [2, 120], [1, 120], [0, 120]]) == [2, 1, 0, 1]


def test_steps_whose_advice_the_log_never_shows_fall_back():
    other = raw(Reading("hr"), Reading("vent", ("off", "on")), actions=("a", "b"))
    log = replace(episodes_of([(0, 0, 0, 0)] * 2), readings=np.array([[120.0, 0], [np.nan, 1]]))
    assert unadvised_steps(RAW, other, log).tolist() == [False, True]
    fallback = TabularPolicy(np.full((2, 2), 0.5))
    assert adapted(RAW, other, fallback).along(log).tolist() == [[0, 1], [0.5, 0.5]]


def test_raw_and_discrete_logs_take_each_others_policies():
    levels = ("70", "120"), ("off", "on")
    discrete = featured(("hr", "vent"), levels, [[1, 1], [0, 0]], ("a", "b", "c"))
    assert advice(adapted(RAW, discrete), [0, 1]) == [2, 0]
    with_gaps = raw(Reading("bp", ("low", "high")), Reading("hr", ("low", "high")))
    assert advice(adapted(SAVED, with_gaps), [[1, 0], [np.nan, 1]]) == [1, 2]


@pytest.mark.parametrize(
    ("saved", "other", "message"),
    [
        (RAW, raw(Reading("hr")), "needs the columns vent"),
        (RAW, raw(Reading("hr"), Reading("vent")), "vent holds off, on"),
        (RAW, replace(OWN, features=None), "The log has state ids"),
        (SAVED, replace(OWN, action_labels=("x", "y")), "none of the log's actions"),
        (SAVED, replace(OWN, features=None, state_labels=tuple("xyz")), "none of the log's states"),
        (
            replace(SAVED, space=replace(OWN, doses=(Dose("fluid", (0, 5), ("a", "b", "c")),))),
            replace(OWN, doses=(Dose("fluid", (0, 7), ("a", "b", "c")),)),
            r"env.cuts=\{fluid:\[0,5\]\}",
        ),
    ],
)
def test_what_cannot_match_is_refused(saved, other, message):
    with pytest.raises(InputError, match=message):
        adapted(saved, other)
