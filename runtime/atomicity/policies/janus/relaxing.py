"""From what `janus.relax` names to the views and keys that it covers."""

from __future__ import annotations

import types
from typing import Any

from atomicity.core.type_info import MISSING, info_of, peek
from atomicity.policies.janus.declared import EVERYTHING, Relaxation, descriptions, relaxations
from atomicity.policies.janus.views import View

_STRICT = Relaxation()


class Relaxations:
    """As things stand when it is made: an attribute covers the container that it holds then."""

    def __init__(self) -> None:
        self._table: dict[tuple[int, Any], Relaxation] = {}
        for subject, declared in relaxations.items():
            for key, relaxation in declared.copy().items():
                self._cover(subject, key, relaxation)

    def _cover(self, subject: Any, key: Any, relaxation: Relaxation) -> None:
        info = info_of(subject)
        fields = info.dictionary(subject) if info.dictionary and not info.is_class else None
        for store in (subject,) if fields is None else (subject, fields):
            self._table[id(store), key] = relaxation
        if key is EVERYTHING:
            held = list((fields or {}).values())
        elif type(subject) is dict:
            held = [subject.get(key)]
        else:
            held = [peek(subject, key) if type(key) is str else MISSING]
        for value in held:
            if info_of(value).container is not None or descriptions.get(type(value)):
                self._table[id(value), EVERYTHING] = relaxation

    def of(self, view: View, key: Any) -> Relaxation:
        if not self._table:
            return _STRICT
        address = id(view.target)
        key = key.__name__ if type(key) is types.MemberDescriptorType else key
        return self._table.get((address, key)) or self._table.get((address, EVERYTHING), _STRICT)
