"""Machine code: the CPU, the disk cache and the loader."""
