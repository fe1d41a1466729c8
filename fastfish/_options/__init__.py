"""What users can ask for: the table of options, and how values are read."""
