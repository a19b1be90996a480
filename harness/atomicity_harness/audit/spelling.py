"""What the calls of a derived test are called, in findings and in written tests."""

from __future__ import annotations

import ast

from atomicity_harness.audit.calls import Moment, Pair, Recipe
from atomicity_harness.audit.sites import Site, Sites, text_of

LABELS = ("A", "B", "C")


def later_label(index: int) -> str:
    return f"later-{index}"


def rest_label(moment: Moment) -> str:
    return f"{moment.site}#{moment.visit}"


def operands_of(recipe: Recipe, receiver: ast.expr) -> list[ast.expr]:
    return [receiver if text is None else ast.parse(text, mode="eval").body for text in recipe.operands]


def spelled(recipe: Recipe, sites: Sites, first: Site) -> ast.stmt:
    receiver = first.operands[first.receiver]
    if any(isinstance(part, ast.Call) for part in ast.walk(receiver)):
        receiver = ast.Name("<the same object>")
    return sites.by_key[recipe.moment.site].spelled(operands_of(recipe, receiver))


def introduction(pair: Pair, sites: Sites) -> list[str]:
    """A line for each call."""

    def place(moment: Moment) -> str:
        return ":".join(moment.site.rsplit(":", 5)[:2])

    first = sites.by_key[pair.first.site]
    text = first.text
    if not pair.others:
        return [f"the test runs as it is, beside the threads that {text} starts ({place(pair.first)})"]
    visit = f", the {_ordinal(pair.first.visit)} time" if pair.first.visit > 1 else ""
    return [
        f"A is {text}, where the test makes it ({place(pair.first)}{visit})",
        *(
            f"{label} is {text_of(spelled(recipe, sites, first))}, from {place(recipe.moment)}"
            if recipe.moment != pair.first
            else f"{label} is the same call, in another thread"
            + " and on objects of its own" * pair.is_distinct
            for label, recipe in zip(LABELS[1:], pair.others, strict=False)
        ),
        *["each has been made once before, so this is no first use"] * pair.is_warm,
    ]


def _ordinal(number: int) -> str:
    return (
        f"{number}{'th' if number % 100 // 10 == 1 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"
    )
