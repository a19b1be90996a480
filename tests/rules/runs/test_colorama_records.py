"""Colorama's rules on records written by hand: no thread and no runtime."""

from atomicity_model.colorama import Color, ColoramaRecord, Coloring, Contention, Held, Stall
from atomicity_model.sites import Site, Stack, site_key
from atomicity_model.tasks import Task
from atomicity_model.trace import Module, Trace
from atomicity_model.variables import SharedObject, Variable
from atomicity_rules.runs.judge import judge
from atomicity_rules.settings import Settings

SOURCE = b"def wait(cell):\n    cell.value = 1\n    block()\n"


def test_a_stall_is_a_warning_at_the_entry_of_its_section(tmp_path):
    path, color = str(tmp_path / "waiting.py"), Color("cell")
    entry = Site(site_key(1, (2, 5, 2, 15), "", "value", ""), path)
    held = Held(color, Task("holder", "thread"), entry, Stack(()), entry)
    trace = Trace(
        "colorama",
        events=[Stall("blocked", Contention(held, Task("waiter", "thread"), Stack(())), None)],
        policy=ColoramaRecord(sections=2, waits=1, broken={color}),
        modules={path: Module("waiting", path, SOURCE)},
    )
    report = judge(trace, Settings(root=tmp_path, mode="colorama"), "test_it")
    assert [(f.rule, f.severity, f.line) for f in report.findings] == [("color-held-in-loop", "warning", 2)]
    assert report.stats["colorama"]["atomicity_broken_in"] == ["test_it"]


def test_a_variable_is_protected_only_by_a_color_that_was_never_taken_away():
    cell, whole, own = SharedObject("Cell"), Color("whole"), Color("own")
    record = ColoramaRecord({cell: Coloring(whole, {"size": own})}, broken={own})
    assert record.protected(Variable(cell, "value"), ())
    assert not record.protected(Variable(cell, "size"), ())
    assert not record.protected(Variable(SharedObject("Other"), "value"), ())
