"""What runs do in the long term: rest, cycle or wander."""
