"""Each cached verdict, against running both orders on Python's own containers."""

import operator
import random
from collections import deque

import pytest

from atomicity.policies.janus import terms
from atomicity.policies.janus.cache import Cache
from atomicity.policies.janus.operations import TESTS, UPDATES, WHOLE, Op
from atomicity.policies.janus.projection import SequencePair, query_for
from atomicity.policies.janus.views import DictView, SequenceView, SetView

NUMBERS = {"integer": [0, 1, 2, -1], "float": [0.1, 0.2, 0.3, 1e16, 1]}
CELL = "get get-or has put del fill add add mul or gt eq".split()
KINDS = {
    "integer": (dict, DictView, CELL),
    "float": (dict, DictView, [name for name in CELL if name != "or"]),
    "dict": (dict, DictView, "get get-or has put del fill len scan clear".split()),
    "set": (set, SetView, "has put del len scan clear".split()),
    "list": (list, SequenceView, "get put append pop len scan clear".split()),
    "deque": (deque, SequenceView, "get append appendleft pop popleft len scan".split()),
}
KEYLESS = {"len", "scan", "clear", "append", "appendleft", "pop", "popleft"}


def contents(target):
    return repr(sorted(target) if type(target) is set else target)


def perform(target, op):
    name, key, argument = op.name, op.key, op.argument
    if name in UPDATES:
        target[key] = UPDATES[name](target[key], argument)
    elif name in TESTS:
        return TESTS[name](target[key], argument)
    elif name == "put":
        target.add(key) if type(target) is set else operator.setitem(target, key, argument)
    elif name == "del":
        target.discard(key) if type(target) is set else target.pop(key, None)
    elif name == "get-or":
        return target.get(key, argument)
    elif name == "fill":
        target.setdefault(key, argument)
    elif name.startswith("append"):
        getattr(target, name)(argument)
    else:
        reads = {"get": lambda: target[key], "has": lambda: key in target, "scan": lambda: contents(target)}
        return (reads.get(name) or getattr(target, name.replace("len", "__len__")))()


def readings(target, ops):
    seen = []
    for op in ops:
        try:
            seen.append(repr(perform(target, op)))
        except LookupError:
            seen.append("missing")
    return seen


def both_orders(entry, mine, theirs):
    one, other = entry.copy(), entry.copy()
    mine_first, theirs_second = readings(one, mine), readings(one, theirs)
    theirs_first, mine_second = readings(other, theirs), readings(other, mine)
    return mine_first == mine_second, theirs_first == theirs_second, contents(one) == contents(other)


def case(chance, kind):
    cls, _, names = KINDS[kind]
    values = NUMBERS.get(kind, [0, 1])
    keys = [0] if kind in NUMBERS else [0, 1, -1]

    def op():
        name = chance.choice(names)
        return Op(
            name,
            WHOLE if name in KEYLESS else chance.choice(keys),
            True if cls is set else chance.choice(values),
        )

    present = [key for key in keys if chance.random() < 0.7]
    entry = cls({key: chance.choice(values) for key in present} if cls is dict else present)
    longest = 4 if kind in NUMBERS else 2
    return entry, *([op() for _ in range(chance.randint(1, longest))] for _ in range(2))


@pytest.mark.parametrize("kind", KINDS)
def test_a_cached_verdict_agrees_with_running_both_orders(tmp_path, kind):
    chance, trained = random.Random(kind), Cache(tmp_path / "cache.json")
    asked = []
    for _ in range(60):
        entry, mine, theirs = case(chance, kind)
        view = KINDS[kind][1](entry, "", 0)
        pair = SequencePair(0 if kind in NUMBERS else WHOLE, mine, theirs)
        for abstracts in (False, True):
            query = query_for(view, pair, view.fetch, abstracts)
            trained.solve(query.query)
            asked.append((query, abstracts, both_orders(entry, mine, theirs), (entry, mine, theirs)))
    trained.save()
    loaded = Cache(trained.path)
    loaded.load()
    passed = exact = 0
    for query, abstracts, truth, example in asked:
        if query.query not in trained.known:  # too large, or the solver's time ran out
            continue
        verdict = tuple(terms.holds(condition, query.valuation) for condition in loaded.known[query.query])
        if abstracts:
            # A fold may add a conflict. It keeps what one side reads only as long as the other's reads hold.
            assert verdict[0] <= truth[0] and verdict[1] <= truth[1] and all(verdict) <= all(truth), example
        else:
            assert all(map(operator.le, verdict, truth)), example
            assert verdict == truth or KINDS[kind][1] is SequenceView, example
        passed += all(verdict)
        exact += verdict == truth
    assert passed >= 5 and exact >= 0.8 * len(asked)


def test_floats_do_not_associate_and_dictionaries_keep_their_order():
    def commute(entry, key, mine, theirs):
        view = DictView(entry, "", 0)
        query, valuation, _ = query_for(view, SequencePair(key, mine, theirs), view.fetch, True)
        return terms.holds(Cache().solve(query).commute, valuation)

    assert commute({0: 1}, 0, [Op("add", 0, 2)], [Op("add", 0, 3)])
    assert not commute({0: 1e16}, 0, [Op("add", 0, 1.0)], [Op("add", 0, -1e16)])
    assert commute({"a": 0, "b": 0}, WHOLE, [Op("put", "a", 1)], [Op("put", "b", 1)])
    assert not commute({}, WHOLE, [Op("put", "a", 1)], [Op("put", "b", 1)])
