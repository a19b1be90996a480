from atomicity.modes import ModeRun
from atomicity.schedule.plans import Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity.schedule.trial import Trial
from programs import FIXTURES, load


def test_a_schedule_that_is_not_judged_records_nothing_and_trips_on_nothing(runtime):
    path = FIXTURES / "explore/small_bugs.py"
    bugs, trial = load(path), Trial(Scheduler(Plan(), {str(path)}, str(path), 20.0))
    run = ModeRun("detect", scheduler=trial.scheduler)
    trial.begin(run, is_judged=False)
    try:
        bugs.run(bugs.LostUpdate)
    finally:
        outcome = trial.end()
        run.__exit__()
    assert outcome.backtracks
    assert (run.races.recorded, run.failures) == (0, [])
