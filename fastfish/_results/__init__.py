"""Finished results, in memory or in a file: how they are opened and saved, and what names stand for in them."""
