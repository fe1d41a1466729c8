"""Numba routines, compiled once for all models."""
