"""The commutativity cache, and its file. The file is JSON that is checked and never executed."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from atomicity.core import real
from atomicity.policies.janus import terms
from atomicity.policies.janus.relations import MODELS, Conditions, Query, conditions_for
from atomicity.policies.janus.warmup import warmup

FORMAT = "atomicity-janus-cache"
VERSION = 1
_SOLVER_MILLISECONDS = 2000
_LARGEST_CONDITION = 2000
_CONFLICT = Conditions(False, False, False)


class Cache:
    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.known: dict[Query, Conditions] = {}
        # They count as conflicts and are not saved, since a quieter machine may decide them.
        self.undecided: set[Query] = set()
        self._unwieldy: set[Query] = set()
        self.damage = ""
        self._signature: object = None

    def solve(self, query: Query) -> Conditions | None:
        """None if the conditions are too large to be worth keeping and evaluating."""
        with warmup:
            if query in self._unwieldy:
                return None
            if query in self.known or query in self.undecided:
                return self.known.get(query, _CONFLICT)
            conditions = _decided(conditions_for(query))
            if conditions is None:
                self.undecided.add(query)
                return _CONFLICT
            if any(terms.is_larger(condition, _LARGEST_CONDITION) for condition in conditions):
                self._unwieldy.add(query)
                return None
            self.known[query] = conditions
            return conditions

    def load(self) -> None:
        """Take in the file, if it has changed. A bad one sets `damage` and adds nothing."""
        if self.path is None:
            return
        try:
            status = self.path.stat()
            signature = status.st_mtime_ns, status.st_size, status.st_ino
            if signature != self._signature:
                self._signature = signature
                self.known.update(_parse(self.path.read_bytes()))
                self.damage = ""
        except FileNotFoundError:
            self.damage = ""
        except (OSError, ValueError, RecursionError) as error:
            cause = error.strerror if isinstance(error, OSError) else str(error)
            self.damage = f"the JANUS cache {self.path} was ignored: {cause}; train again to replace it"

    def save(self) -> None:
        """Add what is known to the file. Raises OSError, and then leaves the file as it was."""
        if self.path is None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        partial = self.path.with_name(f".{self.path.name}.{os.getpid()}.{real.get_ident()}")
        with warmup, _alone_in(self.path.parent):
            self.load()
            try:
                partial.write_text(_dump(self.known), encoding="utf-8")
                os.replace(partial, self.path)
            finally:
                partial.unlink(missing_ok=True)
            self.damage = ""


def _decided(conditions: Conditions) -> Conditions | None:
    if all(type(condition) is bool for condition in conditions):
        return conditions
    from atomicity.policies.janus import solver

    try:
        decided = (
            condition if type(condition) is bool else solver.decide(condition, _SOLVER_MILLISECONDS)
            for condition in conditions
        )
        return Conditions(*decided)
    except solver.Undecided:
        return None


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Processes that train at once, as xdist's workers do, must not drop each other's entries."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # not every file system has locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _digest(entries: list[Any]) -> str:
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()


def _dump(known: dict[Query, Conditions]) -> str:
    entries = [{**query._asdict(), **known[query]._asdict()} for query in sorted(known.copy())]
    header = json.dumps({"format": FORMAT, "version": VERSION, "sha256": _digest(entries)})
    lines = ",\n".join(map(json.dumps, entries))
    return f'{header[:-1]}, "entries": [\n{lines}\n]}}\n'


def _parse(content: bytes) -> dict[Query, Conditions]:
    try:
        data = json.loads(content)
    except ValueError:
        raise ValueError("it is not JSON") from None
    if type(data) is not dict or data.get("format") != FORMAT or type(data.get("entries")) is not list:
        raise ValueError("it is some other kind of file")
    if data.get("version") != VERSION:
        raise ValueError(f"it has version {data.get('version')!r}, and this release reads {VERSION}")
    if data.get("sha256") != _digest(data["entries"]):
        raise ValueError("its checksum does not match")
    return dict(map(_entry, data["entries"]))


def _entry(entry: Any) -> tuple[Query, Conditions]:
    if type(entry) is not dict or entry.keys() != {*Query._fields, *Conditions._fields}:
        raise ValueError("an entry has the wrong fields")
    sides = entry["mine"], entry["theirs"]
    spelled = all(type(side) is list and all(type(name) is str for name in side) for side in sides)
    if not spelled or entry["model"] not in MODELS or type(entry["integers"]) is not bool:
        raise ValueError("an entry names no pair of sequences")
    query = Query(entry["model"], entry["integers"], tuple(sides[0]), tuple(sides[1]))
    return query, Conditions(*(terms.from_data(entry[field]) for field in Conditions._fields))


_caches: dict[Path | None, Cache] = {}


def cache_for(path: Path | None) -> Cache:
    """What is learned lasts as long as the process, whether or not it has a file."""
    cache = _caches.get(path) or _caches.setdefault(path, Cache(path))
    cache.load()
    return cache
