"""Users' own logs. `files` reads cells, `values` and `steps` interpret them, `env` joins two logs."""

from cfpt.envs.logs.env import Logs

__all__ = ["Logs"]
