"""Follows each run past its end, to the equilibrium or the repeating state that it goes to."""
