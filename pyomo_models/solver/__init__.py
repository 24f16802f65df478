"""Pyomo expressions as CasADi functions, and the IPOPT that CasADi carries."""
