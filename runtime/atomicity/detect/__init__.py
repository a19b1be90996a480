"""Happens-before, locksets and lock order: the detectors, which leave trace records."""
