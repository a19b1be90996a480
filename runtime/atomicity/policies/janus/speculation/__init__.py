"""Runs the program's code against an attempt's views.

Each function has a twin in which every operation asks first. Invariant: while a thread speculates, only twins
run, and code written in C is given only what it cannot use to reach shared state or the program's code.
"""
