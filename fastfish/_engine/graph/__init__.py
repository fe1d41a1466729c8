"""Runs a model as a graph, with loops over its elements: any yearly model, and flows that are too large for SymPy."""
