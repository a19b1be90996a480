import sys

import pytest

from atomicity.core.stacks import PROBES
from atomicity.schedule.plans import Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity.schedule.watchdog import Overdue, Watchdog


@pytest.fixture
def interrupt():
    watchdog = Watchdog(Scheduler(Plan(), set(), "", 1.0).control, 1.0)
    watchdog.has_interrupted = True
    return lambda: watchdog._raise(0, sys._getframe(1))


def test_instrumented_code_is_interrupted_at_once(interrupt):
    with pytest.raises(Overdue):
        exec("interrupt()", {PROBES: None, "interrupt": interrupt})


def test_other_code_is_interrupted_only_where_it_is_found_twice(interrupt):
    def elsewhere():
        interrupt()

    elsewhere()
    interrupt()
    with pytest.raises(Overdue):
        interrupt()
