"""The executor of small flows, whose formulas SymPy writes out in full, with a state for each element."""
