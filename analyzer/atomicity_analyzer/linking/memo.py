"""Remembered answers that know what they were worked out from, so that an edit forgets only those."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

_Answer = TypeVar("_Answer")
_MISSING = object()
_MAX_NESTING = 48


class Memo:
    def __init__(self) -> None:
        self._answers: dict[Hashable, Any] = {}
        self._readers: dict[Hashable, list[Hashable]] = defaultdict(list)
        self._open: list[Hashable] = []

    def note(self, key: Hashable) -> None:
        """The answer being worked out depends on `key`, which may be an input or another answer."""
        if self._open:
            readers = self._readers[key]
            if not readers or readers[-1] is not self._open[-1]:
                readers.append(self._open[-1])

    def get(self, key: tuple[Any, ...], compute: Callable[..., _Answer], meanwhile: Any) -> _Answer:
        """`compute(*key[1:])`, once. A question that leads back to itself, or too far, gets `meanwhile`."""
        self.note(key)
        answer: _Answer = self._answers.get(key, _MISSING)
        if answer is not _MISSING:
            return answer
        if len(self._open) > _MAX_NESTING:
            answer = meanwhile
            return answer
        self._answers[key] = meanwhile
        self._open.append(key)
        try:
            answer = self._answers[key] = compute(*key[1:])
        finally:
            self._open.pop()
        return answer

    def forget(self, keys: Iterable[Hashable]) -> set[Hashable]:
        """Drop these keys and all that depends on them, and say which that was."""
        dropped = set(keys)
        pending = list(dropped)
        while pending:
            key = pending.pop()
            self._answers.pop(key, None)
            for reader in self._readers.pop(key, ()):
                if reader not in dropped:
                    dropped.add(reader)
                    pending.append(reader)
        return dropped
