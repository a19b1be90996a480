"""The calls of Table 1 and the `color` comment."""

import dataclasses
import gc
import weakref

import pytest

from atomicity import colorama
from atomicity.modes import ModeRun
from programs import load, python, write


class Record:
    def __init__(self):
        self.key = self.value = 0

    @property
    def double(self):
        return 2 * self.value


class Slotted:
    __slots__ = ("value",)


def test_names_fresh_colors_and_propagation(figures):
    first, second, third = Record(), [], {}
    assert colorama.color(first, "records") is first
    assert colorama.getcolorid(colorama.colorprop(second, first)) == "records"
    fresh = colorama.getcolorid(colorama.color(third))
    assert fresh not in (None, "records", colorama.getcolorid(colorama.color({})))
    assert colorama.getcolorid(colorama.color(Record(), fresh)) == fresh
    colorama.decolor(first)
    assert (colorama.getcolorid(first), colorama.getcolorid(second)) == (None, "records")
    assert colorama.getcolorid(3) is colorama.getcolorid(Record()) is None


def test_a_field_s_color_goes_before_its_object_s(figures):
    record = colorama.color(colorama.color(Record(), "keys", fields=["key"]), "rest")
    assert [colorama.getcolorid(record, name) for name in (None, "key", "value")] == ["rest", "keys", "rest"]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: colorama.color(3), TypeError, "immutable int"),
        (lambda: colorama.color((1, [])), TypeError, "immutable tuple"),
        (lambda: colorama.color(None, "a"), TypeError, "immutable NoneType"),
        (lambda: colorama.decolor("text"), TypeError, "immutable str"),
        (lambda: colorama.colorprop([], Record()), ValueError, "has no color"),
        (lambda: colorama.colorprop(1.5, colorama.color([])), TypeError, "immutable float"),
        (lambda: colorama.color(Record(), ["key"]), TypeError, "pass fields as"),
        (lambda: colorama.color(Record(), ""), ValueError, "empty name"),
        (lambda: colorama.color(Record(), fields=[]), ValueError, "no fields"),
        (lambda: colorama.color(Record(), fields=[1]), TypeError, "as strings"),
        (lambda: colorama.color(Record(), fields=["double"]), ValueError, "property"),
        (lambda: colorama.color(Slotted(), fields=["other"]), ValueError, "cannot have a field"),
        (lambda: colorama.color([], fields=["size"]), ValueError, "cannot have a field"),
        (lambda: colorama.colorcheck(Record(), 1), TypeError, "as a string"),
    ],
)
def test_misuse_raises_at_the_call(figures, call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_coloring_calls_nothing_of_the_program_s(figures):
    @dataclasses.dataclass
    class Touchy:
        __eq__ = __hash__ = __repr__ = __bool__ = __getattr__ = None

    assert colorama.getcolorid(colorama.color(Touchy(), "touchy")) == "touchy"


@pytest.mark.parametrize("holder", ["object", "list", "dict", "slots", "cycle"])
def test_the_palette_keeps_nothing_alive(figures, holder):
    content = Record()
    watched = weakref.ref(content)
    colored = {"object": content, "dict": {1: content}, "slots": Slotted()}.get(holder, [content])
    if holder == "slots":
        colored.value = content
    if holder == "cycle":
        content.value = colored
    colorama.color(colored)
    del colored, content
    gc.collect()
    assert watched() is None


def test_a_new_object_at_an_old_address_has_no_color(figures):
    for make in (Record, list):
        for _ in range(300):
            made = make()
            assert colorama.getcolorid(made) is None
            colorama.color(made, "old")


def test_a_run_keeps_nothing_alive_either(program):
    outcome = program("""
        import gc, weakref
        def use(items):
            items[0].value = 1
        def main():
            items = colorama.color([colorama.color(Cell())])
            watched = weakref.ref(items[0])
            use(items)
            del items
            gc.collect()
            return watched()
    """)
    assert outcome.result is None


def test_without_enforcement_the_calls_do_nothing_and_load_no_runtime(tmp_path):
    script = (
        "import sys; from atomicity import colorama as c; x = c.color([]); c.colorcheck(x); "
        "c.color_temp_release(x); c.color_reacquire(); c.color_release()\n"
        "print('atomicity.core.run' in sys.modules)"
    )
    assert python(tmp_path, "-c", script).output == "False\n"


def test_comments_color_fields_classes_globals_and_locals(program):
    outcome = program("""
        total = 0  # atomicity: color totals
        # atomicity: color table
        table = {}

        # atomicity: color self
        class Whole:
            value = 0

        class Parts:
            shared = 0  # atomicity: color everyone
            def __init__(self):
                self.__own = 0  # atomicity: color self.own
                self.items = []  # atomicity: color self.own
            def own(self):
                return self.__own, held()

        def main():
            local = []  # atomicity: color scratch
            uses = [
                lambda: (total, held()), lambda: (table.get(1), held()), lambda: (Whole().value, held()),
                lambda: (Parts().shared, held()), lambda: Parts().own(), lambda: (len(local), held()),
            ]
            one, other = Parts(), Parts()
            ids = [colorama.getcolorid(each) for each in (one.items, other.items)]
            colorama.color_release()
            return [apart(use)[0][1] for use in uses], ids[0] != ids[1]
    """)
    seen, are_distinct = outcome.result
    assert seen[:4] == [["totals"], ["table"], ["Whole"], ["everyone"]]
    assert ("Parts.own" in seen[4], seen[5], are_distinct) == (True, ["scratch"], True)


def test_a_comment_that_colors_nothing_is_complained_of(figures, tmp_path):
    path = write(tmp_path, {"odd.py": "def f():\n    print(1)  # atomicity: color a\n"}) / "odd.py"
    with ModeRun("colorama") as run:
        load(path)
    assert [failure.partition(": ")[0] for failure in run.failures] == [f"{path}:2"]


def test_a_comment_works_under_enforce_without_pytest(tmp_path):
    files = {
        "counting.py": """
            import threading, time
            count = 0  # atomicity: color count
            def bump():
                global count
                seen = count
                time.sleep(0.002)
                count = seen + 1
            def main():
                threads = [threading.Thread(target=bump) for _ in range(8)]
                [thread.start() for thread in threads], [thread.join() for thread in threads]
                return count
        """,
        "start.py": """
            import atomicity
            atomicity.install("counting")
            import counting
            with atomicity.enforce("colorama", patience=5):
                print(counting.main())
        """,
    }
    assert python(write(tmp_path, files), "-W", "error", "start.py").output == "8\n"


def test_an_explicit_color_replaces_the_inferred_one_of_the_variable_that_holds_it(program):
    outcome = program("""
        early, late = colorama.color([], "early"), []
        def fill():
            if not early:
                early.append(1)
            return held()
        def fill_late():
            if not late:
                late.append(1)
            return held()
        def main():
            before = apart(fill, fill_late)
            colorama.color(late, "late")
            return before + apart(fill_late)
    """)
    assert outcome.result == [["early"], ["program.late"], ["late"]]


def test_a_recolored_object_takes_its_containers_along(program):
    outcome = program("""
        class Box:
            def __init__(self):
                self.items = []
            def add(self):
                if not self.items:
                    self.items.append(1)
                return held()
        def main():
            box = Box()
            [inferred] = apart(box.add)
            colorama.color(box, "box")
            [explicit] = apart(box.add)
            colorama.decolor(box)
            return inferred, explicit, *apart(box.add)
    """)
    assert outcome.result == (["Box.items"], ["box"], [])
