"""The one builder of repairs, for findings from source and from runs. It loads no third-party library."""
