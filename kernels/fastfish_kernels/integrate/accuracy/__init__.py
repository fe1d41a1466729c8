"""Checks that the error of each whole run is within the promise. docs/methods.md has the same stages and rules."""
