"""MAMA: a reader-writer lock for each variable, taken at first access and held until the task ends."""
