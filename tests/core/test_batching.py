import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cfpt.core.batching import run_batched


def scaled_sum(array, factor):
    return array.sum() * factor


def test_members_of_any_length_keep_their_order_and_precision_across_threads():
    short, long = np.full(3, 1 + 1e-12), np.arange(100.0)

    def run(factor):
        return run_batched(scaled_sum, [short, long, short], [factor, 1, 2])

    with ThreadPoolExecutor(2) as threads:
        for factor, sums in enumerate(threads.map(run, range(4))):
            expected = [short.sum() * factor, 4950, short.sum() * 2]
            np.testing.assert_allclose(sums, expected, rtol=1e-15)


def test_settings_load_without_jax():
    code = "import sys, cfpt.core.options; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
