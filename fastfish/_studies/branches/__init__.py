"""`bifurcations`, with the cycles of its diagram."""
