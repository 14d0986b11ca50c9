"""Connect to MLflow quietly, quickly and without telemetry."""

import logging
import os
import re
import time
from collections.abc import Callable
from http.client import HTTPException
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import unquote
from urllib.request import urlopen

from filelock import FileLock

from cfpt.runs.tracking import sqlite_store

if TYPE_CHECKING:
    from mlflow import MlflowClient

_PROBE_SECONDS = 3
_PAUSES = (0.2, 0.5, 1, 2, 4)
_BUSY = re.compile(r"(too many|error code) (429|503)|^(429|503) \w+ Error|REQUEST_LIMIT_EXCEEDED")
# MLflow drops the status of an answer in JSON that it does not know, such as a gateway's 429.
_UNKNOWN_ANSWER = "INTERNAL_ERROR: Response:"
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


def load_mlflow() -> None:
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    import_module("mlflow")
    logging.getLogger("alembic").setLevel(logging.ERROR)
    if not is_server(tracking_uri("")):
        import_module("mlflow.store.tracking.sqlalchemy_store")


def tracking_uri(output_dir: str) -> str:
    given = os.environ.get("MLFLOW_TRACKING_URI")
    return given or sqlite_store.uri_of(Path(output_dir).absolute() / "mlflow.db")


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def database_of(uri: str) -> Path | None:
    if not uri.startswith("sqlite:///"):
        return None
    from sqlalchemy import make_url

    return Path(make_url(uri).database or "").absolute()


def without_secrets(text: str) -> str:
    """Drops the user and password from each address, and the password from anywhere else."""
    if given := re.match(r"[^/]*//[^:@/]*:(.+)@", os.environ.get("MLFLOW_TRACKING_URI", "")):
        text = text.replace(f"{given[1]}@", "@")
        for secret in (given[1], unquote(given[1])):
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text)
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


def unreachable(error: Exception) -> str:
    text = without_secrets(" ".join(str(error).split()))
    if _BUSY.search(text):
        return "the MLflow tracking server is too busy to take more."
    if isinstance(error, ConnectionError) or re.search(r"Max retries|timeout exception", text):
        return "the MLflow tracking server is unreachable (check MLFLOW_TRACKING_URI)."
    return f"MLflow tracking failed ({text[:200]})."


class Retrying:
    """A client whose calls wait out a busy server. MLflow's own retries would also repeat a call
    that timed out, which may have made a run already."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Callable:
        def call(*arguments: Any, **keywords: Any) -> Any:
            for pause in _PAUSES:
                try:
                    return getattr(self._client, name)(*arguments, **keywords)
                except Exception as error:
                    if not _BUSY.search(str(error)) and _UNKNOWN_ANSWER not in str(error):
                        raise
                time.sleep(pause)
            return getattr(self._client, name)(*arguments, **keywords)

        return call


def _probe(uri: str) -> None:
    """Notice a dead server at once. Any answer will do, so no password is needed."""
    uri = re.sub(r"(?<=://)[^/]*@", "", uri)
    try:
        urlopen(f"{uri.rstrip('/')}/health", timeout=_PROBE_SECONDS).close()
    except (OSError, HTTPException) as error:
        if isinstance(getattr(error, "reason", error), ConnectionError | TimeoutError):
            raise ConnectionError(uri) from None


def connect(output_dir: str, experiment: str) -> tuple["MlflowClient", str]:
    """A client and the experiment's id. Both are created if need be."""
    uri = tracking_uri(output_dir)
    if is_server(uri):
        _probe(uri)
    load_mlflow()
    from mlflow import MlflowClient

    if not (database := database_of(uri)):
        client = cast("MlflowClient", Retrying(MlflowClient(uri)))
        return client, _experiment_id(client, experiment, None)
    database.parent.mkdir(parents=True, exist_ok=True)
    # Two processes that create one database at the same time both crash.
    with FileLock(f"{database}.lock"):
        if not database.exists():
            sqlite_store.create(database)
        if not os.environ.get("MLFLOW_TRACKING_URI"):  # Someone else's store keeps its settings.
            sqlite_store.commit_quickly(database)
        client = MlflowClient(uri)
        artifacts = database.parent / "mlartifacts"
        sqlite_store.repoint_artifacts(database, artifacts)
        return client, _experiment_id(client, experiment, artifacts.as_uri())


def _experiment_id(client: "MlflowClient", name: str, artifacts: str | None) -> str:
    from mlflow.exceptions import MlflowException

    candidate, number = name, 1
    # A deleted experiment keeps its name.
    while (found := client.get_experiment_by_name(candidate)) and found.lifecycle_stage != "active":
        number += 1
        candidate = f"{name}-{number}"
    if found:
        return found.experiment_id
    tags = {"mlflow.experimentKind": "custom_model_development", sqlite_store.MADE_BY: "cfpt"}
    try:
        return client.create_experiment(candidate, artifacts, tags)
    except MlflowException:
        if found := client.get_experiment_by_name(candidate):  # Another process was first.
            return found.experiment_id
        raise
