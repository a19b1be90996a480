"""Rewrites chosen modules at import so that their accesses pass through the probes."""
