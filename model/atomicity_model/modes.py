"""The modes of a run. Each but the first has a folder of the same name under the runtime's `policies`."""

MODES = ("detect", "mama", "colorama", "janus")
