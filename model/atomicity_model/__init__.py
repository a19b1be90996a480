"""The vocabulary that the static pass, the runtime and the rules share, as plain data."""
