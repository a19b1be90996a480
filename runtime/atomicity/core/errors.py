"""The exceptions that programs can catch."""


class DeadlockError(RuntimeError):
    """Raised in a task that would otherwise wait forever."""

    __module__ = "atomicity"
