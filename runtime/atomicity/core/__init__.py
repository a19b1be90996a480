"""Tasks, shadow memory, the run, and the protocols through which it reaches the layers above."""
