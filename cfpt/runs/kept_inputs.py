"""Copy into a run's folder what a colleague would lack: its own configs, and a model's arrays.

Logs are never copied, since they hold patients' data. Copies are named by their content.
"""

import os
from pathlib import Path
from typing import Any

from cfpt.data.files import write_atomically
from cfpt.runs.config.hydra_app import CONFIG_DIR
from cfpt.runs.config.plan import Plan
from cfpt.runs.config.variables import without_values
from cfpt.runs.records import digest, file_digest

_GROUPS = ("baseline", "env", "experiment", "hparams", "hydra")
_LARGEST = 100 * 2**20  # Bytes.


def keep_inputs(plan: Plan) -> dict[str, Any]:
    """Returns what `cfpt rerun` needs to know besides the overrides."""
    hydra, configs = plan.whole_config.hydra, {}
    for source in hydra.runtime.config_sources:
        is_users = source.provider in ("main", "command-line") and source.schema == "file"
        if is_users and Path(source.path) != CONFIG_DIR:
            configs[source.provider] = _configs(Path(source.path), hydra.job.config_name, plan)
    envs = (setup.config["env"] for setup in plan.setups.values())
    paths = {
        env[site]["path"]
        for env in envs
        if env["_target_"].startswith("cfpt.envs.tabular.")
        for site in ("source", "target")
    }
    arrays = {path: _arrays(Path(path).expanduser(), plan) for path in sorted(filter(None, paths))}
    return {
        "config_name": hydra.job.config_name,
        "is_sweep": hydra.mode.name == "MULTIRUN" if hydra.mode else False,
        "started_in": str(hydra.runtime.cwd or os.getcwd()),
        "variables": sorted({*hydra.job.env_set} - {*hydra.job.env_copy}),
        "configs": configs,
        "arrays": {path: copy for path, copy in arrays.items() if copy},
    }


def _configs(folder: Path, name: str, plan: Plan) -> str:
    files = [folder / f"{name.removesuffix('.yaml')}.yaml"]
    files += sorted(file for group in _GROUPS for file in (folder / group).rglob("*.yaml"))
    texts = {str(file.relative_to(folder)): file.read_bytes() for file in files if file.is_file()}
    texts = {name: without_values(text, name) for name, text in texts.items()}
    copy = f"inputs/configs-{digest({name: text.hex() for name, text in texts.items()})}"
    (plan.directory / copy).mkdir(parents=True, exist_ok=True)
    for inside, text in texts.items():
        write_atomically(plan.directory / copy / inside, text)
    return copy


def _arrays(file: Path, plan: Plan) -> str | None:
    if not file.is_file() or file.stat().st_size > _LARGEST:
        return None
    copy = f"inputs/{(content := file_digest(file))}.npz"
    if file_digest(plan.directory / copy) != content:
        write_atomically(plan.directory / copy, file.read_bytes())
    return copy
