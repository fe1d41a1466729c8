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

# A port is an address, then its strides in doubles along its slots, its rows, and the outer and the inner runs.
PORT_SIZE = 5
