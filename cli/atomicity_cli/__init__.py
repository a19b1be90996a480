"""Commands and the language server. Private to the tool, but for the command line."""
