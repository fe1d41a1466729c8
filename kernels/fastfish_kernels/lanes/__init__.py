"""Arithmetic on SIMD lanes, one ensemble member in each."""
