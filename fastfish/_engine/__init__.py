"""Sweeps: planning, chunks, scheduling and labelled results."""
