"""Fits in which the noise and the draws of a model are a part of its likelihood."""
