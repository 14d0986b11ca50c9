"""From a command line to a validated plan: which fits are wanted, and under which keys."""
