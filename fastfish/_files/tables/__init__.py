"""Reads users' tables, always in this order:

1. Cells. `cells.py` finds the header and the rows under it, in a text file, a workbook or a DataFrame.
   `lowestoft.py` makes such a table of a file of ICES.
2. Labels. `layout.py` finds which rows and columns hold times and the labels of indices.
3. Values. `values.py` turns the other cells into numbers.

`quantities.py` takes a model's tables through all three. What can be read in two ways is refused. What had to be
guessed, and what is not used, is named in a warning.
"""
