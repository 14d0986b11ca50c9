"""What a SQLite store needs and MLflow has no call for."""

import sqlite3
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

MADE_BY = "cfpt.made_by"  # A tag of the experiments that cfpt creates.
# A write-ahead log needs shared memory, which a network's file system does not give.
_LOCAL_DISKS = ("ext3", "ext4", "xfs", "btrfs", "zfs", "overlay", "tmpfs", "apfs", "ntfs")
_COLUMNS = {
    "runs": "name experiment_id artifact_uri start_time end_time status lifecycle_stage user_id "
    "source_type source_name source_version entry_point_name",
    "tags": "key value",
    "params": "key value",
    "metrics": "key value timestamp step is_nan",
    "latest_metrics": "key value timestamp step is_nan",
}


class Contents(NamedTuple):
    """What MLflow shows of one run."""

    name: str
    tags: dict[str, str]
    params: dict[str, str]
    metrics: list[tuple[str, float, int]]  # Name, value and step.


def uri_of(database: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(database)).render_as_string()


def create(database: Path) -> None:
    """Build it under another name: MLflow cannot open one whose creation was interrupted."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    partial = database.with_name(f".{database.name}.partial")
    for leftover in database.parent.glob(f"{partial.name}*"):
        leftover.unlink()
    artifacts = (database.parent / "mlartifacts").as_uri()
    SqlAlchemyStore(uri_of(partial), artifacts).engine.dispose()
    for stale in ("-wal", "-shm"):  # Of a store that was deleted.
        Path(f"{database}{stale}").unlink(missing_ok=True)
    partial.replace(database)


def commit_quickly(database: Path) -> None:
    """Without a write-ahead log, each commit waits for the disk thrice."""
    from sqlalchemy import Engine, event

    disks = [
        d for d in psutil.disk_partitions(True) if database.resolve().is_relative_to(d.mountpoint)
    ]
    disks.sort(key=lambda disk: len(disk.mountpoint))
    mode = "WAL" if disks and disks[-1].fstype.lower() in _LOCAL_DISKS else "DELETE"
    _execute(database, f"PRAGMA journal_mode = {mode}")
    if not event.contains(Engine, "connect", _sync_at_checkpoints):
        event.listen(Engine, "connect", _sync_at_checkpoints)


def _sync_at_checkpoints(connection: Any, _: Any) -> None:
    """A power cut may then lose the last commits, which `cfpt sync` repeats, but no more."""
    if isinstance(connection, sqlite3.Connection) and (
        connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    ):
        connection.execute("PRAGMA synchronous = NORMAL")


def insert(database: Path, experiment: str, runs: dict[str, tuple[str, Contents]]) -> bool:
    """Add finished runs, each given by its id with its artifacts' address, in one transaction.

    MLflow's client takes about as long over a run as its fit does. False, with nothing added, if
    the store is busy or a later MLflow's tables no longer take these rows.
    """
    now, added = int(time.time() * 1000), {table: list[tuple]() for table in _COLUMNS}
    for run_id, (artifacts, contents) in sorted(runs.items()):  # Indexes are filled in order.
        for table, rows in _rows(experiment, artifacts, contents, now).items():
            added[table] += ((*row, run_id) for row in rows)

    def statement(table: str) -> str:
        marks = ", ".join("?" * (len(_COLUMNS[table].split()) + 1))
        return f"INSERT {_into(table)} VALUES ({marks})"

    return _written(database, {statement(table): rows for table, rows in added.items()})


def add_metrics(database: Path, metrics: list[tuple[str, float, str]]) -> bool:
    """Each is a name, a value and the id of a run. Otherwise like `insert`."""
    row = "SELECT ?, ?, start_time, 0, 0, run_uuid FROM runs WHERE run_uuid = ?"
    tables = "metrics", "latest_metrics"
    return _written(
        database, {f"INSERT OR REPLACE {_into(each)} {row}": metrics for each in tables}
    )


def _into(table: str) -> str:
    return f"INTO {table} ({', '.join(_COLUMNS[table].split())}, run_uuid)"


def _written(database: Path, statements: dict[str, list]) -> bool:
    try:
        with closing(sqlite3.connect(database, timeout=20)) as connection, connection:
            _sync_at_checkpoints(connection, None)
            for statement, rows in statements.items():
                connection.executemany(statement, rows)
    except sqlite3.Error:
        return False
    return True


def _rows(experiment: str, artifacts: str, contents: Contents, now: int) -> dict[str, Iterable]:
    """As MLflow's client would write them."""
    metrics = [(key, float(value), now, step, False) for key, value, step in contents.metrics]
    by_step = sorted(metrics, key=lambda metric: metric[3])
    constants = "FINISHED", "active", "unknown", "UNKNOWN", "", "", ""
    return {
        "runs": [(contents.name, int(experiment), artifacts, now, now, *constants)],
        "tags": (contents.tags | {"mlflow.runName": contents.name}).items(),
        "params": contents.params.items(),
        "metrics": metrics,
        "latest_metrics": {metric[0]: metric for metric in by_step}.values(),
    }


def checkpoint(database: Path) -> None:
    """Leave everything in the one file, for whoever copies it."""
    _execute(database, "PRAGMA wal_checkpoint(TRUNCATE)")


def _execute(database: Path, pragma: str) -> None:
    """Skipped if the store is busy: nothing depends on it."""
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(database, 1)) as connection:
        connection.execute(pragma)


def repoint_artifacts(database: Path, artifacts: Path) -> None:
    """MLflow keeps absolute paths. After a store was moved or copied, make cfpt's lead here.

    A store may be shared, and cfpt may log to somebody else's experiment. So an experiment moves
    only if cfpt made it, or if the files of cfpt's runs in it are now found here.
    """
    here = artifacts.as_uri()
    elsewhere = (
        "SELECT experiment_id, artifact_location, experiment_id IN "
        "(SELECT experiment_id FROM experiment_tags WHERE key = ?) "
        "FROM experiments WHERE artifact_location LIKE ? AND artifact_location != ?"
    )
    own_runs = (
        "SELECT run_uuid FROM runs JOIN tags USING (run_uuid) WHERE experiment_id = ? "
        "AND key = 'cfpt.command' AND artifact_uri = ? || '/' || run_uuid || '/artifacts'"
    )
    with closing(sqlite3.connect(database, timeout=20)) as store, store:
        found = store.execute(elsewhere, [MADE_BY, f"file:%/{artifacts.name}", here]).fetchall()
        for experiment, old, is_ours in found:
            runs = [run for (run,) in store.execute(own_runs, [experiment, old])]
            moved = [(f"{here}/{run}/artifacts", run) for run in runs if (artifacts / run).is_dir()]
            if is_ours or moved:
                update = "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?"
                store.execute(update, [here, experiment])
                store.executemany("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", moved)
