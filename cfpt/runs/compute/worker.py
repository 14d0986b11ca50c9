"""Fit a chunk and save each result. Workers never touch MLflow."""

import errno
import gc
import os
import pickle
import traceback
from pathlib import Path

from cfpt.core.compiled.batching import vmapping
from cfpt.core.options import WIDTH
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.machine import release_freed
from cfpt.methods.base import Weights
from cfpt.pipeline import fit_and_score, most_at_once
from cfpt.runs.child_process import Receive, Send
from cfpt.runs.compute.chunks import Chunk, Order
from cfpt.runs.compute.compile_cache import LoadedCode, keep_compiled_code
from cfpt.runs.compute.saving import SharedFiles, save_result
from cfpt.runs.config.setups import Setup, setup_from
from cfpt.runs.config.variables import redacted
from cfpt.runs.records import write_failure

_tasks: dict[tuple, Task] = {}  # The latest few, oldest first.
_code = LoadedCode()


def task_for(setup: Setup, seed: int) -> Task:
    key = setup.env, setup.inputs.get("the data"), seed
    if key not in _tasks:
        with setup.reading("the data"):
            task = setup.env.task(seed)
        while len(_tasks) >= min(2 * WIDTH, most_at_once(task)):
            del _tasks[next(iter(_tasks))]
        _tasks[key] = task
    return _tasks[key]


def forget_tasks() -> None:
    """With all that fits derived from them, so that the figures and MLflow get that memory."""
    _tasks.clear()
    _code.start_over()
    gc.collect()
    release_freed()


def work(directory: Path, chunk: Chunk) -> None:
    """Every order ends as a record or a failure. One that fails does not stop the others."""
    try:
        setup = setup_from(chunk.config)
        if setup.key != chunk.setup_key:
            raise InputError(
                "The data, code or libraries changed during the run, or differ on this worker's "
                "machine. Make them the same, and run the command again."
            )
        _code.move_to(setup.env)
        size = most_at_once(task_for(setup, chunk.orders[0].seed))
        for first in range(0, len(chunk.orders), size):
            _fit(directory, setup, chunk.orders[first : first + size], chunk.vmap)
            if size < len(chunk.orders):  # A fit refers to itself, and these are large.
                gc.collect()
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # No fault of this fit, and the next would fare no better.
        summary = f"{type(error).__name__}: " * (not isinstance(error, InputError)) + str(error)
        details = traceback.format_exc()
    else:
        return
    if len(chunk.orders) == 1:
        write_failure(directory, chunk.orders[0].key, redacted(summary), redacted(details))
        return
    for order in chunk.unfinished(directory).orders:
        work(directory, chunk.only([order]))


def _fit(directory: Path, setup: Setup, orders: list[Order], vmap: int | None) -> None:
    jobs = [(task_for(setup, order.seed), Weights(**order.weights)) for order in orders]
    in_full = any("policy_table" in order.extras for order in orders)
    with setup.reading("the method's file"), vmapping(vmap):
        results = fit_and_score(setup.method, jobs, setup.evaluation, in_full)
    saved: SharedFiles = {}
    for order, result in zip(orders, results, strict=True):
        save_result(directory, setup, order, result, saved)


def serve(receive: Receive, send: Send) -> None:
    """A worker process. It answers each chunk with None, or with an error that ends the run."""
    directory, output_dir, pickled_config = receive()
    gc.freeze()  # The libraries' objects are never garbage.
    if hasattr(os, "nice"):
        os.nice(3)  # One process sends every point to MLflow, and must not fall behind.
    if pickled_config:
        from hydra.core.hydra_config import HydraConfig
        from hydra.core.utils import configure_log, setup_globals

        config = pickle.loads(pickled_config)
        setup_globals()
        HydraConfig.instance().set_config(config)
        configure_log(config.hydra.job_logging, config.hydra.verbose)
    send(None)
    keep_compiled_code(output_dir)
    while True:
        try:
            work(directory, receive())
            send(None)
        except OSError as error:
            send(error)
