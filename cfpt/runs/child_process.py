"""A helper process that exchanges messages with its parent and never outlives it.

It is a fresh interpreter: a fork hangs once JAX has started, and multiprocessing would import the
parent's main module again, and cannot start inside a joblib worker. Under
benchmarks/faults.py, loky warned of leaked locks whenever the command was killed. It would also
need our code to end orphans, and this file for the tracker, which gets messages while it works.
"""

import json
import os
import pickle
import pkgutil
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

Send = Callable[[Any], None]
Receive = Callable[..., Any]
# Ctrl-C, and a scheduler's warning of a time-out, are the parent's to handle.
_PARENTS_SIGNALS = ("SIGINT", "SIGUSR1", "SIGUSR2")
_START = """
import json, signal, sys
function, sys.path[:], ignored = json.loads(sys.argv[1])
for name in ignored:
    signal.signal(getattr(signal, name), signal.SIG_IGN)
from cfpt.runs.child_process import _serve
_serve(function)
"""


class ChildDied(Exception):
    """Its text says how: `SIGKILL`, or `exit code 3`."""


class Child:
    """Runs `function(receive, send)`, which is named as `module:name`."""

    def __init__(
        self, function: str, variables: Mapping[str, str] = {}, ignoring: Sequence[str] = ()
    ) -> None:
        ignored = [name for name in (*_PARENTS_SIGNALS, *ignoring) if hasattr(signal, name)]
        path = [os.path.abspath(entry) for entry in sys.path]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, json.dumps([function, path, ignored])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Left alone, the first child to use a GPU would claim three quarters of its memory.
            env={**variables, **os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        )

    def send(self, message: Any) -> None:
        """A child that has died shows at the next `receive`."""
        assert self._process.stdin
        with suppress(OSError, ValueError):
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()

    def receive(self) -> Any:
        assert self._process.stdout
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            code = self._process.wait()
        raise ChildDied(signal.Signals(-code).name if code < 0 else f"exit code {code}")

    def kill(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()


def _serve(function: str) -> None:
    # Messages keep the two pipes to themselves; what a method prints goes to standard error.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    messages: queue.Queue = queue.Queue()

    def listen() -> None:
        try:
            while True:
                messages.put(pickle.load(incoming))
        finally:  # The pipe closes when the parent ends, even by kill -9.
            os._exit(1)

    def send(message: Any) -> None:
        try:
            outgoing.write(pickle.dumps(message))
            outgoing.flush()
        except OSError:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    pkgutil.resolve_name(function)(messages.get, send)
