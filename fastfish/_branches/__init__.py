"""Branches of equilibria along one parameter, their bifurcations, and the curves of those in two parameters."""
