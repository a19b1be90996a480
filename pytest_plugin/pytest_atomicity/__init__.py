"""The pytest plugin. Private to the tool, but for its options and marker."""
