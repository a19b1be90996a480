"""The audit's table: for each class and function, the highest level of thread safety still possible.

The levels are those of CPython's documentation. A search can only rule levels out, and never shows one.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from atomicity_report.storage import Damaged, from_data

LEVELS = ("incompatible", "compatible", "safe on distinct objects", "safe on shared objects", "atomic")
INCOMPATIBLE, COMPATIBLE, ON_DISTINCT, ON_SHARED, ATOMIC = range(len(LEVELS))
HEADINGS = ("Class or function", "At most", "Pairs", "Schedules", "Fails beside")
CAVEAT = "A level is the highest that these schedules leave possible. Others were not tried, and may fail."


@dataclass(frozen=True)
class Row:
    name: str
    # For a method, the row of its class.
    owner: str = ""
    at_most: str = LEVELS[ATOMIC]
    pairs: int = 0
    schedules: int = 0
    # The functions with which it ended like no serial order.
    fails_beside: tuple[str, ...] = ()

    def cells(self) -> tuple[str, ...]:
        name = self.name.removeprefix(self.owner)
        beside = ", ".join(other.removeprefix(f"{self.owner}.") for other in self.fails_beside[:3])
        more = f" and {len(self.fails_beside) - 3} more" if len(self.fails_beside) > 3 else ""
        level = self.at_most if self.at_most != LEVELS[ATOMIC] else "atomic (nothing ruled out)"
        return f"  {name}" if self.owner else name, level, str(self.pairs), str(self.schedules), beside + more


def united(rows: Iterable[Row]) -> list[Row]:
    """One row a name, the lowest levels first, and each class before its methods."""
    by_name: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        by_name[row.name].append(row)
    whole = {
        name: Row(
            name,
            same[0].owner,
            min((row.at_most for row in same), key=LEVELS.index),
            sum(row.pairs for row in same),
            sum(row.schedules for row in same),
            tuple(sorted({other for row in same for other in row.fails_beside})),
        )
        for name, same in by_name.items()
    }

    def order(row: Row) -> tuple[object, ...]:
        top = whole.get(row.owner, row)
        return LEVELS.index(top.at_most), top.name, bool(row.owner), LEVELS.index(row.at_most), row.name

    return sorted(whole.values(), key=order)


def table_of(stats: Mapping[str, Any]) -> list[Row]:
    """Empty if the report has none, or a damaged one."""
    try:
        return united(from_data(list[Row], stats["audit"]["table"]))
    except (LookupError, TypeError, Damaged, ValueError):
        return []
