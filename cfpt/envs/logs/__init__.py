"""Users' own logs as an environment. `cfpt.logs` reads them."""

from cfpt.envs.logs.env import Logs

__all__ = ["Logs"]
