"""Users' own logs as an environment. `clinic.logs` reads them."""

from cfpt.clinic.env.logs import Logs

__all__ = ["Logs"]
