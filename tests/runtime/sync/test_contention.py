"""64 threads, switched as often as the interpreter allows. What is asserted holds under every schedule."""

import sys

import pytest

from atomicity_model.modes import MODES
from programs import FIXTURES, observe

CROWD = FIXTURES / "instrument/crowd.py"


@pytest.fixture(autouse=True)
def constant_switching(runtime):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("mode", MODES)
def test_a_correct_program_keeps_its_results_and_gets_no_error(mode):
    outcome = observe(CROWD, "careful", mode)
    assert outcome.result == (256, 256, dict.fromkeys(range(4), 64), list(range(1, 257)), list(range(64)))
    assert [finding.rule for finding in outcome.findings if finding.severity == "error"] == []


@pytest.mark.parametrize("mode", MODES)
def test_the_one_bug_is_one_finding(mode):
    findings = observe(CROWD, "careless", mode).findings
    assert [finding.rule for finding in findings if finding.severity == "error"] == ["lost-update"]
