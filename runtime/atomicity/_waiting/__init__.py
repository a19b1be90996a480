"""The one seam for waiting: everything in `threading`, `queue` and `concurrent.futures` passes through."""
