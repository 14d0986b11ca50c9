"""Serve the MLflow UI on loopback."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cfpt.errors import InputError, RunError
from cfpt.runs.tracking.connection import connect, is_server, tracking_uri

_HOST = "127.0.0.1"
_START_SECONDS = 120
_PORTS = range(5000, 5020)


def serve(output_dir: str, experiment: str, port: int | None) -> None:
    uri = tracking_uri(output_dir)
    if is_server(uri):
        print(f"MLFLOW_TRACKING_URI names a server, which has its own UI: {uri}")
        return
    if uri.startswith("sqlite:///") and not Path(uri.removeprefix("sqlite:///")).exists():
        raise InputError(
            f"There are no runs at {uri}. Run `cfpt experiment=table1` first, or give --output-dir."
        )
    port = _free_port(port)
    _, experiment_id = connect(output_dir, experiment)
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", uri]
    # One worker and no job runner need 430 MB instead of 2 GB.
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    for stop in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        signal.signal(stop, signal.default_int_handler)
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            if _answers(server, port):
                # The bare address opens a page for GenAI traces, with no runs on it.
                # Sorted by a metric, points are listed rather than folded under their parents.
                query = "workflowType=machine_learning&orderByKey=metrics.%60true_reward%60"
                page = f"#/experiments/{experiment_id}/runs?{query}"
                print(f"Runs: http://{_HOST}:{port}/{page}\nCtrl-C stops the server.", flush=True)
                server.wait()
            log.seek(0)
            raise RunError(f"The MLflow server stopped:\n{log.read()[-1000:]}")
        except KeyboardInterrupt:
            pass
        finally:
            _stop(server)


def _stop(server: subprocess.Popen) -> None:
    """The server's workers are its children, so the whole group is told to stop."""
    if server.poll() is None:
        if hasattr(os, "killpg"):
            os.killpg(server.pid, signal.SIGTERM)
        server.terminate()
        server.wait()


def _free_port(wanted: int | None) -> int:
    for port in _PORTS if wanted is None else [wanted]:
        try:
            with socket.create_server((_HOST, port)) as probe:
                return probe.getsockname()[1]
        except (OSError, OverflowError):
            continue
    raise InputError(f"Port {wanted or _PORTS[0]} is not available. Choose another with --port.")


def _answers(server: subprocess.Popen, port: int) -> bool:
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        try:
            socket.create_connection((_HOST, port), timeout=1).close()
            return True
        except OSError:
            time.sleep(0.2)
    return False
