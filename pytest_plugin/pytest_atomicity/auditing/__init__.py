"""`--atomicity-audit`, and the replay of its findings."""
