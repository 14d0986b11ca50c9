"""Stored policies that track a hidden state, followed by hand."""

from pathlib import Path

import pytest

import cfpt

V2 = Path(__file__).parents[1] / "stored" / "v2"


@pytest.mark.parametrize("name", ["hidden.npz", "discrete_hidden.npz"])
def test_the_belief_follows_bayes_rule(name):
    # Fever has chance 0.2 when well and 0.6 when ill. The well stay so with 0.9, the ill with 0.8.
    patient = cfpt.load_policy(V2 / name).admit({"fever": "yes"})
    assert (patient.belief, patient.recommend()) == (pytest.approx((0.25, 0.75)), "treat")
    patient.observe("treat", {"fever": "no"})
    well, ill = 0.375 * 0.8, 0.625 * 0.4
    assert patient.belief == pytest.approx((well / (well + ill), ill / (well + ill)))
    assert patient.recommend() == "wait"
