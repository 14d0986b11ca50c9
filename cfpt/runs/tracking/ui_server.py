"""Serve the MLflow UI on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from typing import TYPE_CHECKING

from cfpt.errors import InputError, RunError
from cfpt.runs.tracking import comparison_view
from cfpt.runs.tracking.connection import (
    connect,
    database_of,
    is_server,
    tracking_uri,
    unreachable,
    without_secrets,
)

if TYPE_CHECKING:
    from mlflow import MlflowClient

_HOST = "127.0.0.1"
_START_SECONDS = 120
_PORTS = range(5000, 5020)


def serve(output_dir: str, experiment: str, port: int | None) -> None:
    uri = tracking_uri(output_dir)
    if is_server(uri):
        print(f"MLFLOW_TRACKING_URI names a server, which has its own UI: {without_secrets(uri)}")
        return
    if uri.startswith("file:") or "://" not in uri:
        raise InputError(
            f"MLFLOW_TRACKING_URI={uri} is not a database, and MLflow has retired its file store. "
            "Unset it, or use sqlite:///PATH; `cfpt sync DIR` then sends a run there."
        )
    if (database := database_of(uri)) and not database.exists():
        raise InputError(
            f"There are no runs at {uri}. Run `cfpt experiment=table1` first, or give --output-dir."
        )
    port = _free_port(port)
    try:
        client, experiment_id = connect(output_dir, experiment)
        save_view(client, experiment_id)
    except Exception as error:
        raise RunError(f"Cannot open {without_secrets(uri)}: {unreachable(error)}") from None
    command = [sys.executable, "-m", "mlflow", "server"]
    # One worker and no job runner need 430 MB instead of 2 GB.
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ}
    environment["MLFLOW_BACKEND_STORE_URI"] = uri  # Anyone can read a command line.
    for stop in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        signal.signal(stop, signal.default_int_handler)
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            if _answers(server, port):
                # The bare address opens a page for GenAI traces, with no runs on it.
                query = f"workflowType=machine_learning&viewStateShareKey={comparison_view.VIEW}"
                print(f"Runs: http://{_HOST}:{port}/#/experiments/{experiment_id}/runs?{query}")
                print("It opens on the latest command. Clear its search box for all the others.")
                print("Ctrl-C stops the server.", flush=True)
                server.wait()
            log.seek(0)
            raise RunError(f"The MLflow server stopped:\n{without_secrets(log.read())[-1000:]}")
        except KeyboardInterrupt:
            pass
        finally:
            _stop(server)


def save_view(client: "MlflowClient", experiment_id: str) -> None:
    """Each command leaves a view of its own runs. An earlier release's view names no command."""
    view = client.get_experiment(experiment_id).tags.get(comparison_view.TAG)
    if not view or not json.loads(view).get("searchFilter"):
        ours = "tags.`mlflow.source.name` = 'cfpt'"
        newest = client.search_runs([experiment_id], ours, max_results=1)
        command = newest[0].data.tags.get("cfpt.command", "") if newest else ""
        view = comparison_view.narrowed(view or comparison_view.view(), command)
        client.set_experiment_tag(experiment_id, comparison_view.TAG, view)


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
