"""The best path of effort, tax or any other parameter."""
