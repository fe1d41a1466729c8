"""Model files: their text, formulas and checks. Nothing here needs SymPy."""
