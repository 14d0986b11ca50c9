"""MLflow records where artifacts are as absolute paths, and has no call to change them."""

import sqlite3
from contextlib import closing
from pathlib import Path


def repoint_artifacts(database: Path, artifacts: Path) -> None:
    """After a store was moved or copied with its artifacts, make it name their new place."""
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
