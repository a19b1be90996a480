"""Colorama: data-centric synchronization, with the instrumenter in place of the hardware."""
