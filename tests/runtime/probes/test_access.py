import pytest

from atomicity.modes import ModeRun
from atomicity.policies.base import ModePolicy
from programs import load, write


@pytest.mark.timeout(30)
def test_an_access_goes_to_the_scheduler_then_the_policy_then_the_detector(runtime, tmp_path):
    told = []

    class Listener(ModePolicy):
        always_on = guards_accesses = True

        def point(self, task, site, variable, operation):
            told.append(("scheduler", variable.name))

        def access(self, task, site, variable, operation, key):
            told.append(("policy", variable.name))
            return True

    write(tmp_path, {"program.py": "class Box: pass\ndef store(box): box.size = 1\n"})
    program = load(tmp_path / "program.py")
    run = ModeRun("detect")
    run.policy = run.scheduler = Listener(run)
    run.races.record = lambda task, site, variable, *_: told.append(("detector", variable.name))
    with run:
        program.store(program.Box())
    assert told == [("scheduler", "Box.size"), ("policy", "Box.size"), ("detector", "Box.size")]
