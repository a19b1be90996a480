import re
import runpy

import pytest

from atomicity import janus
from programs import FIXTURES

LANGUAGE = FIXTURES / "janus/language.py"


@pytest.mark.parametrize("as_thread", [False, True], ids=["run", "thread"])
def test_a_transaction_behaves_as_plain_python(bench, as_thread):
    for case in re.findall(r"^def ((?:case|kept)_\w+)", LANGUAGE.read_text(), re.MULTILINE):
        plain = runpy.run_path(str(LANGUAGE))
        expected = repr(([plain[case]()], plain["state"]()))
        program = bench.again(LANGUAGE)
        task = getattr(program, case)
        ran = bench.threads([task]) if as_thread else bench.enforced(lambda task=task: janus.run([task]))
        assert repr((ran.outcome if as_thread else ran.outcome.results, program.state())) == expected, case
        if case.startswith("kept_") and not as_thread:
            assert not ran.stats["irrevocable"], (case, list(ran.notes("irrevocable-effect")))
