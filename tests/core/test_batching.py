import jax
import numpy as np

from cfpt import Weights
from cfpt.core.compiled import batching
from cfpt.methods import CFPT


def test_vmapped_seeds_and_settings_equal_those_run_in_turn(sepsis):
    first, second = (sepsis.task(seed).cohorts for seed in range(2))
    jobs = [(first, Weights()), (second, Weights(w=0.2, lam=0.9)), (first, Weights(eta=0.1))]
    method = CFPT(cfpi={"rounds": 3})
    in_turn = method.fit_batch(jobs)
    with batching.vmapping(2):
        together = method.fit_batch(jobs)
    for alone, vmapped in zip(in_turn, together, strict=True):
        np.testing.assert_array_equal(alone.policy.actions, vmapped.policy.actions)
        np.testing.assert_allclose(
            *(fit.curves["counterfactual_return"] for fit in (alone, vmapped))
        )


def test_only_a_cpu_gets_the_cpus_compiler_options(monkeypatch):
    given = []
    monkeypatch.setattr(jax, "jit", lambda f, compiler_options: given.append(compiler_options) or f)
    program = batching.jit(abs)
    for backend in ("gpu", "cpu"):
        monkeypatch.setattr(jax, "default_backend", lambda backend=backend: backend)
        assert program(-1) == 1
    assert given[0] is None and "xla_disable_hlo_passes" in given[1]
