"""Colorama's view of source: the colors that it declares or suggests, and the sections that they make."""
