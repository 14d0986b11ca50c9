"""The released path to three functions of `adapting`."""

from cfpt.policies.adapting import adapted, unadvised, unadvised_steps

__all__ = ["adapted", "unadvised", "unadvised_steps"]
