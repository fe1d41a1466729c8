"""From formulas to what the kernels need, with SymPy. Only `system` is imported from outside."""
