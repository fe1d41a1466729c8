"""How `pipeline` describes its stages to `routines/pipeline.py`: as one list of integers.

A stage is a header, then a pair (column, row) for each column that it reads, then the same for those that it writes.
The rows are those of its program's block.
"""

# The kinds of stage.
MAP = 0
LOOP = 1
SELECT = 2  # lists the points at which its one column is not zero, for the stages one level deeper
EIGENVALUES = 3  # the rows that it reads are places in the matrix

# The places in a header.
KIND = 0
DEPTH = 1  # it works on the points of this level of selection
N_READS = 2
N_WRITES = 3
SIZE = 4  # the rows of its program's block, or of its matrix
LANES = 5
SETUP_ADDRESS = 6
LOOP_ADDRESS = 7
LIVE_ROWS = 8
# A loop's target times, its count of those reached, and the first of the columns in which it records, are columns.
TIMES = 9
N_TIMES = 10
REACHED = 11
RECORDED = 12
N_RECORDED = 13  # it records this many of the rows that it writes, from the first on
HEADER = 14

# The kinds of column.
OF_BLOCK = 0  # a number for each point of the present block
OF_ALL_POINTS = 1  # an array of the caller's
SHARED = 2  # the same numbers for all points
