"""Compile every JAX program of cfpt for an NVIDIA H100, on a machine that has no GPU.

    pip install -c requirements.lock -e ".[gpu-check]" && python .ci/gpu.py

Small fits run on the CPU while JAX reports a GPU, so that each program is built as it would be
there. Each is then compiled for the shapes that it was called with. Nothing runs on a GPU.
"""

import os

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import logging
import re
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

import cfpt
from cfpt.core.compiled import batching

# NVIDIA's published figures for the H100 SXM, under the names that XLA gives them.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}


def absent_h100() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    text = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{figures}}}'
    topology = topologies.get_topology_desc("h100", "cuda", target_config=text, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def run_everything() -> None:
    """On a GPU two seeds are vmapped, and one is not."""
    sizes = {"source": {"episodes": 200}, "target": {"episodes": 100}}
    quick = cfpt.Evaluation(folds=0, judge=False, rollouts=0, estimators=["cfpe", "posterior"])
    names = "cfpt", "regpi", "spibb", "scratch", "adaptive"
    methods = {name: cfpt.methods.named(name) for name in names}
    cfpt.compare(cfpt.Sepsis(**sizes), methods, seeds=2, evaluation=quick)
    methods["cfpt"] = cfpt.methods.CFPT(cfpi={"carry": "both"})  # It draws its rows another way.
    cfpt.compare(cfpt.Sepsis(**sizes), methods, evaluation=quick)
    cohorts = cfpt.Sepsis(**sizes).task(0).cohorts
    two_sites = replace(cohorts.source, site=np.arange(len(cohorts.source)) % 2)
    methods["adaptive"].fit(replace(cohorts, source=two_sites), cfpt.Weights())
    for env in (cfpt.Sepsis(**sizes), cfpt.Sepsis(**sizes, readings=True)):
        cfpt.methods.Latent().fit(env.task(0).cohorts, cfpt.Weights())


def name_of(function: Any) -> str:
    inner = getattr(function, "__wrapped__", function)
    return getattr(inner, "func", inner).__name__


def programs_in_source() -> set[str]:
    texts = (file.read_text("utf-8") for file in Path(cfpt.__file__).parent.rglob("*.py"))
    return {name for text in texts for name in re.findall(r"= (?:jit|run_batched)\(\s*(\w+)", text)}


def main() -> None:
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # It complains that there is no device.
    device, build, compiled = absent_h100(), batching._jitted, {}

    def shape_of(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype, sharding=device)

    def checked(program: batching.Program, backend: str) -> Callable:
        def call(*arguments: Any, **keywords: Any) -> Any:
            variant = program, *map(np.ndim, jax.tree.leaves(arguments))
            if variant not in compiled:
                compiled[variant] = name = name_of(program.function)
                start, shapes = time.perf_counter(), jax.tree.map(shape_of, (arguments, keywords))
                code = build(program, backend).lower(*shapes[0], **shapes[1]).compile()
                assert jax.tree.leaves(code.output_shardings)[0].device_set == device.device_set
                print(f"{time.perf_counter() - start:5.1f} s  {name}", flush=True)
            return build(program, "cpu")(*arguments, **keywords)

        return call

    with patch("jax.default_backend", lambda: "gpu"), patch.object(batching, "_jitted", checked):
        run_everything()
    if missed := programs_in_source() - set(compiled.values()):
        sys.exit(f"No fit here reaches {', '.join(sorted(missed))}. Add one to run_everything.")
    print(f"All {len(compiled)} programs compile for an H100.")


if __name__ == "__main__":
    main()
