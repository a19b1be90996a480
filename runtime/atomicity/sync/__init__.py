"""The patched primitives, the wait-for graph and the stall detector."""
