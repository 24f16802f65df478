"""Time structure, discretisation, audit, simulation and steady states."""
