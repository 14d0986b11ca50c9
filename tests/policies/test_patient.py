from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import episodes_of

from cfpt import (
    Cohorts,
    EpiCare,
    Episodes,
    InputError,
    SavedPolicy,
    Space,
    TabularPolicy,
    load_policy,
)
from cfpt.data import Dose, Features, Reading
from cfpt.data.binning import encoded
from cfpt.data.trajectories import Trajectories
from cfpt.policies.patient import OutsideDataWarning
from cfpt.policies.support import support_of
from cfpt.policies.table import policy_table

pytestmark = pytest.mark.filterwarnings("error::cfpt.policies.patient.OutsideDataWarning")
V2 = Path(__file__).parents[1] / "stored" / "v2"


def raw_cohorts():
    """Heart rates from 50 to 150. Only the fast ones are ever ventilated."""
    rate = np.linspace(50, 150, 101)
    space = Space(
        ("in care", "died"),
        ("0|no", "0 to 5|no", "over 5|yes"),
        np.array([False, True]),
        5,
        -1.0,
        readings=(Reading("heart rate", cuts=(100.0,)), Reading("vent", ("off", "on"), (1.0,))),
        doses=(
            Dose("fluid", (0.0, 5.0), ("0", "0 to 5", "over 5")),
            Dose("abx", None, ("no", "yes")),
        ),
    )
    log = episodes_of(*[[(0, 0, -1, 1)]] * 101)
    log = replace(log, readings=np.column_stack([rate, rate > 140]))
    return encoded(Cohorts(space, Episodes.none(), log))


def raw_policy():
    return SavedPolicy.fitted_on(TabularPolicy.deterministic([0, 0, 1, 2], 3), raw_cohorts())


@pytest.fixture(params=["fresh", "stored"])
def saved(request, tmp_path):
    if request.param == "stored":
        return load_policy(V2 / "policy.npz")
    raw_policy().save(tmp_path / "policy.npz")
    return load_policy(tmp_path / "policy.npz")


def test_raw_values_and_gaps(saved):
    assert saved.recommend({"heart rate": 99.9, "vent": "off"}) == "0|no"
    assert saved.recommend(pd.Series({"Heart_Rate": "100"})) == "0 to 5|no"
    patient = saved.admit({"heart rate": 145, "vent": "on"})
    for gaps in ({}, {"heart rate": None, "vent": np.nan}, {"heart rate": pd.NA, "vent": ""}):
        patient.observe({"fluid": 7.5, "abx": "yes"}, gaps)
        assert (patient.recommend(), patient.flags, patient.belief) == ("over 5|yes", {}, ())
    patient.observe("0|no", "died")
    with pytest.raises(InputError, match="has ended"):
        patient.recommend()


@pytest.mark.parametrize(
    ("action", "state", "flag", "message"),
    [
        ("0|no", {"heart rate": 1.2}, "heart rate", "far below"),
        ("0|no", {"heart rate": 720}, "heart rate", "far above"),
        ({"fluid": 9, "abx": "no"}, {}, "action", "never showed these doses"),
    ],
)
def test_what_is_unlike_the_logs_is_flagged(saved, action, state, flag, message):
    patient = saved.admit({"heart rate": 155, "vent": "off"})
    with pytest.warns(OutsideDataWarning, match=message):
        patient.observe(action, state)
    assert list(patient.flags) == [flag]
    assert (patient.recommend() is None) == (flag != "action")


@pytest.mark.parametrize(
    ("action", "state", "message"),
    [
        ("0|no", {"heart rat": 70}, "Did you mean heart rate"),
        ("0|no", {"heart rate": "fast"}, "finite number"),
        ("0|no", {"heart rate": np.inf}, "finite number"),
        ("0|no", {"heart rate": [70, 80]}, "finite number"),
        ("0|no", {"vent": "maybe"}, "knows no vent"),
        ("0|no", 70, "Give readings"),
        ("surgery", {}, "knows no action"),
        ({"fluid": 1}, {}, "lacks abx"),
        ({"fluid": -1, "abx": "no"}, {}, "negative"),
    ],
)
def test_a_refused_report_leaves_no_stale_advice(action, state, message):
    patient = raw_policy().admit({"heart rate": 70})
    with pytest.raises(InputError, match=message):
        patient.observe(action, state)
    with pytest.raises(InputError, match="out of date"):
        patient.recommend()
    patient.observe("0|no", {"heart rate": 120})
    assert patient.recommend() == "0 to 5|no"


def test_discrete_features_take_gaps_and_new_combinations():
    values = np.array([[0, 0], [0, 1], [2, 1], [1, 0]])
    features = Features(("hr", "bp"), (("low", "normal", "high"), ("low", "high")), values)
    space = Space(tuple("pqrs"), tuple("abc"), np.arange(4) == 3, 5, -1.0, features)
    log = episodes_of([(0, 0, 0, 1), (1, 0, 0, 1), (1, 0, 0, 2), (2, 0, 0, 3)])
    policy = TabularPolicy.deterministic([0, 1, 2, 0], 3)
    saved = SavedPolicy.fitted_on(policy, Cohorts(space, Episodes.none(), log))
    assert saved.recommend({"hr": "low"}) == "b"
    with pytest.warns(OutsideDataWarning, match="never showed this combination"):
        assert saved.recommend({"hr": "high", "bp": "low"}) is None
    by_hr = replace(saved, policy=TabularPolicy.deterministic([0, 0, 2, 0], 3))
    assert by_hr.recommend({"hr": "high", "bp": "low"}) == "c"
    patient = saved.admit("p")
    patient.observe("a", {"hr": "low"})
    assert patient.recommend() == "a"


@pytest.mark.parametrize("draw", ["normal", "lognormal", "uniform"])
def test_ordinary_readings_are_rarely_flagged(draw):
    logged, fresh = (getattr(np.random.default_rng(s), draw)(size=(20_000, 1)) for s in (0, 1))
    cohorts = raw_cohorts()
    cohorts = cohorts.with_target(replace(cohorts.target, readings=logged[:2000]))
    ((low, high),) = support_of(cohorts).ranges
    assert ((fresh < low) | (fresh > high)).mean() < 0.002


def test_clusters_survive_their_file_and_show_in_the_table(tmp_path):
    cohorts = encoded(EpiCare().task(0).cohorts)
    policy = TabularPolicy.deterministic(np.arange(cohorts.space.n_states) % 16, 16)
    SavedPolicy.fitted_on(policy, cohorts).save(tmp_path / "policy.npz")
    loaded = load_policy(tmp_path / "policy.npz").policy
    assert (loaded.along(cohorts.target) == policy.along(cohorts.target)).all()
    table = policy_table(loaded, cohorts)
    pd.testing.assert_frame_equal(table, policy_table(policy, cohorts))
    assert table.filter(like="typical symptom").stack().between(0, 1).all()


def test_stored_trajectories_hold_readings():
    paths = Trajectories.load(V2 / "trajectories.npz")
    assert paths.observed.readings.tolist() == [[50, 0], [150, 1]]
    assert paths.space.typical_readings[paths.counterfactual.state].tolist() == [[74, 0], [125, 1]]
