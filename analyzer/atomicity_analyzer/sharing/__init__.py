"""Which accesses can overlap in time, and the evidence that they can."""
