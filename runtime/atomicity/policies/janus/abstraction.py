"""The Kleene abstraction (the paper's section 5.2): one short sequence stands for all its repetitions.

Each fold replaces a block that may repeat by one that passes the tests of Figure 8 only if the block does.
The result is again a sequence of operations, and its shape is the key of the cache.
"""

from __future__ import annotations

from collections.abc import Sequence

from atomicity.policies.janus.operations import POPS, PUSHES, READS, TESTS, WHOLE, WRITES, Op, same

_UNDOES = {"pop": "append", "popleft": "appendleft"}


def fold_cell(ops: Sequence[Op], integers: bool) -> list[Op]:
    """For one variable, or one key of a container."""
    folded: list[Op] = []
    is_known = False  # the task has read the value in full, so later reads say nothing new
    for op in ops:
        name, last = op.name, folded[-1] if folded else None
        if name in ("put", "del"):
            # (overwrite, use)+ leaves only the last value, and changes that no read saw do not count.
            while folded and folded[-1].name in ("put", "del", "fill"):
                folded.pop()
            is_known = True
        elif name in READS:
            if is_known or (last is not None and last.name == name and same(last.argument, op.argument)):
                continue
            while name == "get" and folded and folded[-1].name in READS:
                folded.pop()
            is_known = name == "get"
        elif name == "fill" and any(earlier.name in ("fill", "put") for earlier in _since_removal(folded)):
            continue
        elif name == "add" and integers and last is not None and last.name in ("add", "put"):
            # (add)+ is one addition of the sum, which is 0 for (add x, add -x)+.
            op = Op(last.name, op.key, folded.pop().argument + op.argument)
            while op.name == "put" and folded and folded[-1].name in ("put", "del", "fill"):
                folded.pop()
        folded.append(op)
    return _widen_tests(folded)


def _since_removal(ops: list[Op]) -> list[Op]:
    removals = [index for index, op in enumerate(ops) if op.name == "del"]
    return ops[removals[-1] + 1 :] if removals else ops


def _widen_tests(ops: list[Op]) -> list[Op]:
    """(test)+ with many bounds is taken for a read of the value, which can only add conflicts."""
    kept: list[Op] = []
    for op in ops:
        kept.append(op)
        run = kept[-3:]
        if len(run) == 3 and op.name in TESTS and all(other.name == op.name for other in run):
            kept[-3:] = [Op("get", op.key)]
        elif len(kept) > 1 and op.name in READS and kept[-2].name == "get":
            kept.pop()
    return kept


def fold_container(ops: Sequence[Op]) -> list[Op]:
    """For the operations on all of a container."""
    folded: list[Op] = []
    is_known = False  # it has been read or cleared, so its contents follow from the log
    is_measured = False  # likewise its length, if it is a sequence
    for op in ops:
        name, last = op.name, folded[-1] if folded else None
        if last is not None and last.name in PUSHES and _reads_just_pushed(op, last):
            continue
        if name in POPS and last is not None and last.name == _UNDOES[name]:
            folded.pop()  # (push, pop)+ gives back what was pushed and leaves no trace, however they nest
            continue
        if name not in WRITES and (is_known or (name == "len" and is_measured)):
            continue
        if name == "len" and last is not None and last.name in PUSHES:
            # A length after pushes says what the length before them would have.
            first = len(folded)
            while first and folded[first - 1].name in PUSHES:
                first -= 1
            folded.insert(first, op)
            is_measured = True
            continue
        while name == "clear" and folded and folded[-1].name in ("clear", "del", "fill", *PUSHES):
            folded.pop()
        is_known |= name in ("scan", "clear")
        is_measured = name == "len" or (is_measured and (name not in WRITES or name in PUSHES | POPS))
        folded.append(op)
    return folded


def _reads_just_pushed(op: Op, push: Op) -> bool:
    if op.key is WHOLE or op.name in WRITES:
        return False
    return type(op.key) is int and op.key == (-1 if push.name == "append" else 0)
