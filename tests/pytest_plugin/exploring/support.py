from pathlib import Path

import programs


def run_pytest(folder, *arguments, plugins=()):
    plugins = [*plugins, "without_the_static_pass"]
    environment = {"PYTHONPATH": str(Path(__file__).parent), "PYTHONDONTWRITEBYTECODE": ""}
    return programs.run_pytest(folder, *arguments, plugins=plugins, **environment)
