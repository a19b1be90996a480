"""MAMA's suggestions as a user meets them: one table, and one command that applies it."""

import re
import shlex

from programs import python, write

FILES = {
    "pyproject.toml": "",
    "meter.py": """
        import os

        class Meter:
            def __init__(self):
                self.low = self.high = 0

            def serve(self, begun, request):
                self.low = self.high = 1
                os.write(begun, b"x")
                os.read(request, 1)

            def reset(self):
                self.low = 0
                self.high = 0
    """,
    "test_meter.py": """
        import os
        import threading

        import pytest
        from meter import Meter

        @pytest.mark.parametrize("number", range(3))
        def test_reset(number):
            meter, begun, request = Meter(), os.pipe(), os.pipe()
            thread = threading.Thread(target=meter.serve, args=(begun[1], request[0]))
            thread.start()
            os.read(begun[0], 1)
            meter.reset()
            os.write(request[1], b"x")
            thread.join()
    """,
}


def test_one_line_a_place_and_one_command_for_all(tmp_path):
    def run():
        options = [
            "-p",
            "pytest_atomicity.plugin",
            "--atomicity=mama",
            "--atomicity-config=mama.patience=0.1",
        ]
        return python(tmp_path, "-m", "pytest", *options, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")

    write(tmp_path, FILES)
    first = run()
    assert first.status == 0, first.output
    [row] = [re.split(r"\s{2,}", line.strip()) for line in first.output.splitlines() if "meter.py:8" in line]
    place, *annotations, seconds, finding, tests = row
    assert sorted(annotations) == ["# atomicity: release self.high", "# atomicity: release self.low"]
    assert (finding, tests) == ("warning[liveness-deadlock]", "test_meter.py::test_reset[0] and 2 more")
    assert float(seconds.removesuffix(" s")) >= 0.2
    assert "-->" not in first.output

    command = re.search(r"to apply 2 annotations: atomicity (.*)", first.output)[1]
    assert "fixed 2 findings" in python(tmp_path, "-m", "atomicity_cli", *shlex.split(command)).output
    second = run()
    assert "MAMA suggests" not in second.output and "3 passed" in second.output
