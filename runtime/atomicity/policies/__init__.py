"""The enforcing modes, one folder each."""
