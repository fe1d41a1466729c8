"""Measures the speed of the kernels on this machine."""
