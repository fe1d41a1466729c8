"""Roots of the rates, within conserved totals and on thresholds, and their stability."""
