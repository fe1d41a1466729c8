"""The format of a `RowProgram`, which `routines/rows.py` runs. An instruction is its kind and three arguments."""

INSTRUCTION_SIZE = 4

# This takes the address of an elementwise function, that of its table, and the number of elements.
CALL = 0
# These take a port, the address of the places of its rows, and their number. Each moves the port on by one slot.
READ = 1
WRITE = 2
# This takes a port, and moves it back to its first slot.
REWIND = 3
# This takes the place of a row, and how many instructions to leave out if it is zero in all lanes.
SKIP_UNLESS_ANY = 4
# This takes how many instructions to go back by.
GO_BACK = 5

# This takes the address of `routines/records.py`, that of the places of some rows, and their number.
ON_RECORDS = 6

# A port is an address, then its strides in doubles along its slots, its rows, and the outer and the inner runs.
PORT_SIZE = 5

# The first of those rows holds one of these operations. `records.py` says what each does.
RESTORE, APPEND, FETCH, FIND_KINK, KEEP = range(5)

# A record has its start, its length and how often its start returns as a kink; then any other numbers.
START, LENGTH, RETURNS, HEADER = range(4)

# The integers that tell the routines of a `RecordStore`. Sizes are in doubles, but for the capacity, in records.
BUFFER, LANE_SIZE, WIDTH, CAPACITY, KEPT, POOL, POOL_SIZE, POOL_USED, POOLED_BEFORE, NEXT_GROUP, STORE_SIZE = range(11)
