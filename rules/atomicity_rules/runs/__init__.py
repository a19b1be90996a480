"""Judges what a run observed. Runs inside the test process, so it loads no third-party library."""
