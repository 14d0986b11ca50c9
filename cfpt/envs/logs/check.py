"""`cfpt check`: say how logs are read, and fit nothing."""

from typing import Any

from cfpt.envs.logs.env import Logs
from cfpt.settings import build


def check_logs(settings: dict[str, Any]) -> str:
    """`settings` are the keys under `env.`."""
    description = build("env", Logs, settings).describe()
    warnings = sum(line.lstrip().startswith("Warning:") for line in description.splitlines())
    verdict = (
        f"{warnings} warning{'s' * (warnings > 1)} above" if warnings else "Nothing looks wrong"
    )
    return f"{description}\n{verdict}. Nothing was fitted."
