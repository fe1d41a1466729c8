"""The public functions that compute: sweeps, equilibria, bifurcations, economics, Sobol indices and best points."""
