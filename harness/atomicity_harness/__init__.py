"""Drives runs: observing, exploring, replay, checking a repair. It knows no pytest."""
