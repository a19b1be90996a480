"""Theorem 4.1 on random programs: every run ends, as some sequence of its tasks would."""

import itertools
import os
import random

import pytest

PRELUDE = """
from collections import Counter, OrderedDict, defaultdict, deque

class Slotted:
    __slots__ = ("n",)

class State:
    shared = 1

    def __init__(self):
        self.n, self.x = 2, 0.1
        self.inner = Slotted()
        self.inner.n = 0

    @property
    def twice(self):
        return 2 * self.n

def counter():
    count = 0
    def step(by):
        nonlocal count
        count += by
    return step, lambda: count

def reset():
    global g, s, d, o, dd, c, st, l, q, step, count, nest, df
    g, s, (step, count) = 0, State(), counter()
    State.shared = 1
    d, o, dd, c = {0: 1, 2: 0}, OrderedDict({1: 1}), defaultdict(int), Counter({1: 2})
    df = defaultdict(float)
    st, l, q, nest = {1}, [3, 1], deque([2]), defaultdict(list)

def state():
    mappings = [list(each.items()) for each in (d, o, dd, c, nest, df)]
    fields = [(name, value) for name, value in vars(s).items() if name != "inner"]
    return repr([g, fields, s.inner.n, State.shared, count(), mappings, list(st), l, q])
"""
# K is a key, V an integer and F a float. An expression's value becomes part of the task's result.
STATEMENTS = {
    "numbers": """
        g += V; g -= V; g = V; g; g > V; V <= g; g *= V; g |= V; g //= 2; s.n += V; s.n = g + V; s.twice
        s.n == V; s.x += F; s.x *= F; s.x -= V; s.x; s.n += F; s.inner.n += V; s.inner.n; State.shared += V
        s.shared += V; s.shared; step(V); count(); s.new = V; del s.new; getattr(s, 'new', None); s.n ^= V
        s.n += step(V) or count(); g += s.n; s.n = 'text'; s.n, g = g, s.n; f'{s.n}{g}'
        s.shared -= V; s.shared > V; s.shared = V; del s.shared; s.shared = s.shared + V""",
    "dict": """
        d[K] = V; d[K]; d[K] += V; del d[K]; K in d; d.get(K); d.pop(K); d.pop(K, V); d.setdefault(K, V)
        len(d); list(d); list(d.items()); d.clear(); d.update({K: V}); sum(d.values()); d[K] > V; bool(d)
        d == {0: 1}; [key for key in d]; d.popitem(); d |= {K: V}; dict(d); d[K] = F; d[float(K)] = V; {**d}
        next(iter(d)); [d.pop(key) for key in d]; [d.__setitem__(key, V) for key in d]; list(reversed(d))
        V in d.values(); d.get(K, V); d[K] = d.get(K, 0) + V""",
    "mappings": """
        o[K] = V; o.pop(K, None); list(o); o.move_to_end(K); dd[K] += V; dd[K]; len(dd); list(dd); K in dd
        c[K] += V; c[K]; c.update([K, K]); del c[K]; c.most_common(); c[K] -= V; c.get(K); c.update({K: V})
        nest[K].append(V); len(nest[K]); nest[K] = [V]; nest.setdefault(K, []).append(V); del dd[K]; o[K]
        c[K] > V; df[K] += F; df[K]""",
    "set": """
        st.add(K); st.discard(K); st.remove(K); K in st; len(st); st.clear(); sorted(st); st.update([K, V])
        st |= {K}; st & {K, V}; list(st); st.pop(); st == {1}; st -= {K}; st.add(8 * K)
        st.issubset({K, 1})""",
    "list": """
        l.append(V); l.pop(); l.pop(0); l[K]; l[-1]; l[K] = V; l[K] += V; l[-1] += V; len(l); list(l)
        l.clear(); l.extend([V, V]); l += [V]; l.insert(K, V); l.remove(V); l.sort(); l.reverse(); V in l
        l[1:]; del l[K]; l[:1] = [V]; sum(l); l.index(V); l + [V]; [item for item in l]; l[K] < V
        max(l, key=lambda v: -v); l.pop(K); [l.pop() for item in l]; [*l]; list(enumerate(l)); l and l[0]
        l[-1] += l.append(V) or 1; list(zip(l, q))""",
    "deque": """
        q.append(V); q.appendleft(V); q.pop(); q.popleft(); q[0]; q[-1]; q[K] = V; len(q); list(q)
        q.clear(); q.rotate(1); q.extend([V, V]); q.extendleft([V, K]); not q; q[0] += V; q.append(l.pop())
        q.count(V)""",
}
CHOICES = {
    kind: [part.strip() for part in text.strip().replace("\n", ";").split(";")]
    for kind, text in STATEMENTS.items()
}
CHOICES["everything"] = [statement for statements in CHOICES.values() for statement in statements]
ROUNDS = int(os.environ.get("JANUS_ROUNDS", "10"))
TASKS = 3


def statement(chance, kind):
    text = chance.choice(CHOICES[kind])
    for mark, values in (("K", "012"), ("V", "0123"), ("F", ("0.1", "0.7", "1e16"))):
        while mark in text:
            text = text.replace(mark, chance.choice(values), 1)
    try:
        compile(text, "", "eval")
        text = f"out.append({text})"
    except SyntaxError:
        pass
    return f"    try: {text}\n    except Exception as error: out.append(repr(error.args))\n"


def program(chance, kind):
    source = PRELUDE
    for number in range(ROUNDS * TASKS):
        body = "".join(statement(chance, kind) for _ in range(chance.randint(1, 4)))
        source += f"def task{number}():\n    global g, d, st, l\n    out = []\n{body}    return out\n"
    return source


def sequential(plain, names, order):
    plain["reset"]()
    results = {name: plain[name]() for name in order}
    return repr([results[name] for name in names]), plain["state"]()


@pytest.mark.parametrize("kind", CHOICES)
def test_every_run_ends_as_a_sequence_of_its_tasks_would(bench, kind):
    source, plain = program(random.Random(f"{kind}{os.environ.get('JANUS_SEED', '')}"), kind), {}
    exec(source, plain)
    module, speculative, retries = bench.program(source), 0, 0
    for first in range(0, ROUNDS * TASKS, TASKS):
        names = [f"task{number}" for number in range(first, first + TASKS)]
        tasks = [getattr(module, name) for name in names]
        in_order = sequential(plain, names, names)
        in_any_order = {sequential(plain, names, order) for order in itertools.permutations(names)}
        shown = "".join(f"def task{text}" for text in source.split("def task")[first + 1 : first + 1 + TASKS])
        for ordered, detection in ((True, "sequence"), (False, "sequence"), (first % 2 == 0, "write-set")):
            module.reset()
            ran = bench.run(tasks, ordered, detection)
            actual = repr(ran.outcome.results), module.state()
            assert actual == in_order if ordered else actual in in_any_order, shown
            assert ran.outcome.commits == TASKS
            speculative += TASKS - ran.stats["irrevocable"]
            retries += ran.outcome.aborts
        module.reset()
        ran = bench.threads(tasks)
        if not ran.stats["atomicity_broken_in"]:
            assert (repr(ran.outcome), module.state()) in in_any_order, shown
    # Running every task alone would pass too.
    assert speculative > ROUNDS * TASKS and retries > 0
