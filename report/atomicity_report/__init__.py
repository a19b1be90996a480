"""The finding, its file formats and baselines. Private to the tool."""
