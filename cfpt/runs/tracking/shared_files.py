"""Which of a run's files go to MLflow. Nothing about one real patient does, unless asked for."""

from pathlib import Path
from typing import Any

from cfpt.runs.config.variables import without_variables
from cfpt.runs.records import COMPARISONS, MANIFEST
from cfpt.runs.results import Results

_POLICY_FILES = ("policy", "policy_table")  # A method's other tables may have a row per patient.


def withholds(results: Results) -> bool:
    if results.manifest["options"]["tracking"].get("patient_data"):
        return False
    records = [results.record(key) for point in results.points.values() for key in point["units"]]
    rows = [record["row"] for record in records if record]
    # Only a simulator has a true reward.
    return not rows or any(row.get("true_reward") is None for row in rows)


def of_point(results: Results, records: list[dict[str, Any]]) -> list[Path]:
    files = (record["files"].get(name) for record in records for name in _POLICY_FILES)
    return [results.directory / file for file in files if file]


def of_command(results: Results) -> list[Path]:
    directory, manifest = results.directory, results.manifest
    names = ["results.csv", COMPARISONS, "config.yaml", MANIFEST, "report.html"]
    if without_variables(manifest["overrides"]) != manifest["overrides"]:
        names.remove(MANIFEST)  # An earlier release wrote the variables' values in it.
    figures = sorted(directory.glob("figures/[!.]*"))
    if results.points and withholds(results):
        # The report embeds the figures, and the manifest quotes what was read from the logs.
        names = ["results.csv", COMPARISONS] + ["config.yaml"] * (
            not manifest["options"]["patients"]
        )
        is_known = all("." not in part["figure"] for part in manifest["parts"].values())
        figures = [file for file in figures if is_known and not file.name.startswith("patient_")]
    return [file for file in [*(directory / name for name in names), *figures] if file.is_file()]
