"""Colorama with transactions in place of locks."""

import pytest

from atomicity import janus
from atomicity.policies.colorama import palette

SETTINGS = {"mode": "colorama", "colorama_backend": "transactions", "colorama_infer": False}
PRELUDE = """
    import threading
    from atomicity import colorama

    class Cell:
        def __init__(self):
            self.value = 0

    A, B, plain = colorama.color(Cell(), "A"), colorama.color(Cell(), "B"), Cell()

    def together(*targets):
        threads = [threading.Thread(target=target) for target in targets]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
"""


@pytest.fixture
def colored(bench):
    """Runs the named functions as threads. No call of `meet` returns before two threads have made one."""

    def run(source, *names, **settings):
        begun, box = [], []

        def main():
            program = bench.program(PRELUDE + source)
            program.meet = bench.meeting(2)
            program.began = janus.pure(lambda name: begun.append(name))
            box.append(program)
            program.together(*(getattr(program, name) for name in names))

        return bench.enforced(main, begun, **SETTINGS, **settings), box[0]

    yield run
    palette.colorings.clear()  # or they would keep the probes on in later tests


def shown(ran):
    return sorted({finding.rule for finding in ran.findings if finding.severity != "note"})


def test_figure_8_has_no_deadlock(colored):
    source = """
    def foo1():
        A.value = A.value + 1
        meet()
        B.value = B.value + 1
    def foo2():
        B.value = B.value + 1
        meet()
        A.value = A.value + 1
    """
    ran, program = colored(source, "foo1", "foo2", managed=["program0"])
    assert (program.A.value, program.B.value, shown(ran)) == (2, 2, [])
    assert ran.stats["transactions"] == {"commits": 2, "aborts": 1, "irrevocable": 0, "broken": 0}


def test_a_retry_restarts_the_subroutine_that_entered_the_section_with_what_is_nested(colored):
    source = """
    def inner():
        began("inner")
        B.value = B.value + 1
    def make(step):
        def deposit(amount, *more, scale=1, **named):
            began("deposit")
            amount += step + sum(more) + named["extra"]
            seen = A.value
            inner()
            meet()
            A.value = seen + amount * scale
        return deposit
    def task():
        began("task")
        make(1)(1, 1, extra=1, scale=2)
    """
    ran, program = colored(source, "task", "task")
    assert (program.A.value, program.B.value) == (16, 2)
    assert [ran.attempts.count(name) for name in ("task", "deposit", "inner")] == [2, 3, 3]
    assert shown(ran) == ["lost-update"]


def test_a_region_across_calls_is_still_reported(colored):
    source = """
    def get():
        return A.value
    def put(value):
        A.value = value
    def task():
        colorama.colorcheck(A)
        put(get() + 1)
    """
    ran, program = colored(source, "task", "task")
    assert (program.A.value, shown(ran)) == (2, ["lost-update"])


def test_an_effect_in_a_section_happens_once(colored, capsys):
    source = """
    def task():
        seen = A.value
        meet()
        print(seen)
        A.value = seen + 1
    """
    _, program = colored(source, "task", "task")
    assert (program.A.value, capsys.readouterr().out) == (2, "0\n1\n")


@pytest.mark.parametrize(("shared", "rules"), [("plain", ["color-collision"]), ("Cell()", [])])
def test_a_collision_between_colors_is_reported(colored, shared, rules):
    source = f"""
    def one():
        A.value += 1
        {shared}.value = 1
        meet()
    def other():
        B.value += 1
        {shared}.value = 2
        meet()
    """
    ran, _ = colored(source, "one", "other")
    collisions = ran.notes("color-collision")
    assert [finding.rule for finding in collisions.values()] == rules
    assert all("A and B, collided on Cell.value" in finding.message for finding in collisions.values())


def test_many_sections_lose_no_update(colored):
    source = """
    class Base:
        def move(self, source, target):
            source.value = source.value - 1
            target.value = target.value + 1
    class Mover(Base):
        def move(self, source, target):
            super().move(source, target)
    def there():
        for _ in range(60):
            Mover().move(A, B)
    def back():
        for _ in range(20):
            Mover().move(B, A)
    """
    _, program = colored(source, "there", "back", "there", "back")
    assert (program.A.value, program.B.value) == (-80, 80)
