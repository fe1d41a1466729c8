"""The long term of written-out equations: what the rest of this package asks of them, in compiled lanes."""
