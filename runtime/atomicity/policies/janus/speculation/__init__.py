"""Runs the program's code against an attempt's views.

Each function has a transactional clone, in which every operation goes through a read or write barrier: a
probe of this package. Invariant: while a thread speculates, only clones run, and code written in C is given
only what it cannot use to reach shared state or the program's code.
"""
