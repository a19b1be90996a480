from commands import atomicity, neutral_environment, project, settings  # noqa: F401
