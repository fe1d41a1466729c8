"""Roots of the rates or of a map, within conserved totals, and their stability."""
