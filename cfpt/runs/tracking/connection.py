"""Connect to MLflow quietly, quickly and without telemetry."""

import logging
import os
from http.client import HTTPException
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.request import urlopen

from filelock import FileLock

if TYPE_CHECKING:
    from mlflow import MlflowClient

_PROBE_SECONDS = 3
_DEFAULTS = {
    # Patient data is near, so nothing leaves the machine unless the user asks.
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    # With MLflow's own retries, a dead server blocks for four minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}


def configure() -> None:
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)


def tracking_uri(output_dir: str) -> str:
    default = f"sqlite:///{Path(output_dir).absolute() / 'mlflow.db'}"
    return os.environ.get("MLFLOW_TRACKING_URI") or default


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def _probe(uri: str) -> None:
    """Notice a dead server at once, without waiting for MLflow to load. Any answer will do."""
    try:
        urlopen(f"{uri.rstrip('/')}/health", timeout=_PROBE_SECONDS).close()
    except (OSError, HTTPException) as error:
        if isinstance(getattr(error, "reason", error), ConnectionError | TimeoutError):
            raise ConnectionError(uri) from None


def connect(output_dir: str, experiment: str) -> tuple["MlflowClient", str]:
    """A client and the experiment's id. Both are created if need be."""
    configure()
    uri = tracking_uri(output_dir)
    if is_server(uri):
        _probe(uri)
    from mlflow import MlflowClient

    logging.getLogger("alembic").setLevel(logging.ERROR)
    if not uri.startswith("sqlite:///"):
        client = MlflowClient(uri)
        return client, _experiment_id(client, experiment, None)
    database = Path(uri.removeprefix("sqlite:///").partition("?")[0]).absolute()
    database.parent.mkdir(parents=True, exist_ok=True)
    # Two processes that create one database at the same time both crash.
    with FileLock(f"{database}.lock"):
        if not database.exists():
            _create(database)
        client = MlflowClient(uri)
        artifacts = (database.parent / "mlartifacts").as_uri()
        return client, _experiment_id(client, experiment, artifacts)


def _create(database: Path) -> None:
    """Build it under another name: MLflow cannot open one whose creation was interrupted."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    partial = database.with_name(f".{database.name}.partial")
    for leftover in database.parent.glob(f"{partial.name}*"):
        leftover.unlink()
    artifacts = (database.parent / "mlartifacts").as_uri()
    SqlAlchemyStore(f"sqlite:///{partial}", artifacts).engine.dispose()
    partial.replace(database)


def _experiment_id(client: "MlflowClient", name: str, artifacts: str | None) -> str:
    from mlflow.exceptions import MlflowException

    candidate, number = name, 1
    # A deleted experiment keeps its name.
    while (found := client.get_experiment_by_name(candidate)) and found.lifecycle_stage != "active":
        number += 1
        candidate = f"{name}-{number}"
    if found:
        return found.experiment_id
    kind = {"mlflow.experimentKind": "custom_model_development"}
    try:
        return client.create_experiment(candidate, artifacts, kind)
    except MlflowException:
        if found := client.get_experiment_by_name(candidate):  # Another process was first.
            return found.experiment_id
        raise
