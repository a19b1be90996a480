"""Runs one task at a time, to force, shorten and replay an interleaving. It knows nothing of pytest."""
