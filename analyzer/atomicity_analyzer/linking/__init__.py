"""Facts to meaning: what each name is, what each call runs, and which locks are held where."""
