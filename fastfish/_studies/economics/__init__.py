"""Yields and optimal taxes of a model's fleets."""
