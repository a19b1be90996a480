"""The serial-order oracle: an interleaving is a bug if it ends like no serial order of the same calls."""
