"""Users' own logs as an environment. `clinic.logs` reads them."""
