"""Users' own logs. `files` reads cells, `steps` interprets them, and `env` joins two logs."""

from cfpt.envs.logs.env import Logs

__all__ = ["Logs"]
