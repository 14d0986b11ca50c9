"""Which of a run's files go to MLflow. Of real logs only the scores do, by default."""

from pathlib import Path
from typing import Any

from cfpt.data.sites import FEWEST_PATIENTS
from cfpt.runs.config.variables import without_variables
from cfpt.runs.records import COMPARISONS, MANIFEST, SELECTION
from cfpt.runs.results import Results

_POLICY_FILES = ("policy", "policy_table")  # A method's other tables may have a row per patient.


def withholds(results: Results) -> bool:
    return results.has_patients and not _is_allowed(results)


def is_too_small(results: Results, row: dict[str, Any]) -> bool:
    """The scores of so few real patients would describe them."""
    is_few = row.get("true_reward") is None and row["n_target"] < FEWEST_PATIENTS
    return is_few and not _is_allowed(results)


def _is_allowed(results: Results) -> bool:
    return bool(results.manifest["options"]["tracking"].get("patient_data"))


def in_detail(results: Results, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those of which more than the scores may be sent."""
    is_allowed = _is_allowed(results)
    return [each for each in records if is_allowed or each["row"].get("true_reward") is not None]


def of_point(results: Results, records: list[dict[str, Any]]) -> list[Path]:
    records = in_detail(results, records)  # A policy's row or leaf may describe one patient.
    files = (record["files"].get(name) for record in records for name in _POLICY_FILES)
    return [results.directory / file for file in files if file]


def of_command(results: Results) -> list[Path]:
    directory, manifest = results.directory, results.manifest
    names = ["results.csv", COMPARISONS, SELECTION, "config.yaml", MANIFEST, "report.html"]
    if without_variables(manifest["overrides"]) != manifest["overrides"]:
        names.remove(MANIFEST)  # An earlier release wrote the variables' values in it.
    figures = sorted(directory.glob("figures/[!.]*"))
    if results.points and withholds(results):
        # Figures show small groups and sites, and the manifest quotes what was read from the logs.
        has_few = any(is_too_small(results, row) for row in results.rows())
        names, figures = ["results.csv", COMPARISONS] * (not has_few), []
        names += ["config.yaml"] * (not manifest["options"]["patients"])
    return [file for file in [*(directory / name for name in names), *figures] if file.is_file()]
