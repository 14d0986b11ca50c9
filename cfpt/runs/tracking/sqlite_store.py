"""What a SQLite store needs and MLflow has no call for."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import psutil

# A write-ahead log needs shared memory, which a network's file system does not give.
_LOCAL_DISKS = ("ext3", "ext4", "xfs", "btrfs", "zfs", "overlay", "tmpfs", "apfs", "ntfs")


def create(database: Path) -> None:
    """Build it under another name: MLflow cannot open one whose creation was interrupted."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    partial = database.with_name(f".{database.name}.partial")
    for leftover in database.parent.glob(f"{partial.name}*"):
        leftover.unlink()
    artifacts = (database.parent / "mlartifacts").as_uri()
    SqlAlchemyStore(f"sqlite:///{partial}", artifacts).engine.dispose()
    for stale in ("-wal", "-shm"):  # Of a store that was deleted.
        Path(f"{database}{stale}").unlink(missing_ok=True)
    partial.replace(database)


def commit_quickly(database: Path) -> None:
    """A point takes four commits, and without a write-ahead log each waits for the disk thrice."""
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


def checkpoint(database: Path) -> None:
    """Leave everything in the one file, for whoever copies it."""
    _execute(database, "PRAGMA wal_checkpoint(TRUNCATE)")


def _execute(database: Path, pragma: str) -> None:
    """Skipped if the store is busy: nothing depends on it."""
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(database, 1)) as connection:
        connection.execute(pragma)


def repoint_artifacts(database: Path, artifacts: Path) -> None:
    """MLflow keeps absolute paths. After a store was moved or copied, make them lead here."""
    here = artifacts.as_uri()
    with closing(sqlite3.connect(database, timeout=20)) as connection, connection:
        # cfpt's experiments keep their runs directly in the folder; others are left alone.
        query = "SELECT DISTINCT artifact_location FROM experiments WHERE artifact_location LIKE ?"
        for (old,) in connection.execute(query, [f"file:%/{artifacts.name}"]).fetchall():
            if old == here:
                continue
            for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                connection.execute(
                    f"UPDATE {table} SET {column} = :here || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column} || '/', 1, length(:old) + 1) = :old || '/'",
                    {"here": here, "old": old},
                )
