"""JANUS: tasks run as transactions, which conflict only when their whole sequences of operations do."""
