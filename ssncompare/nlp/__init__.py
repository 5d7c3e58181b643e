"""NLPs in CasADi and Pyomo, and the two ways to IPOPT."""
