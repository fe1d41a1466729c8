"""Time stepping, and what is measured along the way."""
