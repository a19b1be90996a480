"""The engine that runs the rules over source, and what those rules share."""
