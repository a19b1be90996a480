"""Text to a syntax tree in the shape of `ast`, with columns counted in characters."""
