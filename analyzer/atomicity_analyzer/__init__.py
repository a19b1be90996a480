"""Source to facts: regions, colorcheck sites, exit points, locks, sharing. Private to the tool."""
