from importlib.util import find_spec

import numpy as np
import pytest

import cfpt
from cfpt.envs import icu_sepsis
from cfpt.evaluation.truth import behavior_scores, true_scores

pytestmark = pytest.mark.skipif(not find_spec("icu_sepsis"), reason="needs the icu extra")


def test_exact_unshifted_values():
    hospital = cfpt.IcuSepsis(target={"sofa_tilt": 0}).task(0).truth.target
    values = np.zeros(716)
    dynamics = hospital.dynamics
    for _ in range(500):
        values = (
            (dynamics.kernel @ (dynamics.reward + values * ~dynamics.space.terminal))
            .reshape(716, 25)
            .max(axis=1)
        )
    uniform = true_scores(hospital, cfpt.TabularPolicy(np.full((716, 25), 0.04)), None)[
        "true_reward"
    ]
    found = behavior_scores(hospital)["behavior_reward"], uniform, hospital.initial @ values
    np.testing.assert_allclose(found, [0.7818, 0.7801, 0.8751], atol=5e-5)


def test_the_target_admits_sicker_patients():
    env, sofa = cfpt.IcuSepsis(), icu_sepsis._model().sofa
    source, target = (
        icu_sepsis._admitted(site.sofa_tilt) @ sofa for site in (env.source, env.target)
    )
    assert target > source + 2


def test_cfpt_runs_and_the_oracle_refuses():
    env = cfpt.IcuSepsis(source={"episodes": 300}, target={"episodes": 100})
    result = cfpt.fit(env, cfpt.methods.CFPT(cfpi={"rounds": 2}))
    assert 0.7 < result.scores["true_reward"] < 0.8751
    assert result.scores["discharge_rate"] == pytest.approx(result.scores["true_reward"])
    with pytest.raises(cfpt.InputError, match="oracle"):
        cfpt.fit(env, "full_obs")
