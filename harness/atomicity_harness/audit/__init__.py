"""Derives concurrent tests from ordinary ones: records their calls, pairs them, and overlaps each pair."""
