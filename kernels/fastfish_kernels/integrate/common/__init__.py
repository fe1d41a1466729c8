"""The common path of a large sweep: runs to which nothing unusual happens, and their check, in one pipeline.

It follows `advance` and `accuracy/check`, and leaves to them each point that it cannot finish.
"""
