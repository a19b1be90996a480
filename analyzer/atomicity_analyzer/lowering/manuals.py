"""What names and docstrings say about threads."""

import re

_LOCKED_NAME = re.compile(r"_(?:un)?locked$|_no_?lock$|^_*(?:un)?locked_|_with(?:out)?_lock$|_unsafe$")
_LOCKED_DOC = re.compile(
    r"(?:must|should|already|caller|called|assum\w+)\b[^.]{0,60}"
    r"(?:(?:hold|held|acquired?|under|own)\w*\b[^.]{0,40}(?:lock|mutex)|(?:lock|mutex)\W[^.]{0,30}(?:held|acquired))",
    re.IGNORECASE,
)
_PROMISE = re.compile(
    r"\b(?:(?:is|are|a|^)\s*(?:\w+ly )?thread[- ]?safe|is (?:an )?atomic(?: operation|\.)"
    r"|atomically (?:in|de)crement)",
    re.IGNORECASE,
)
_DOUBT = re.compile(
    r"\b(?:not|non|n't|no|if|unless|only|whether)\b[^.]{0,60}(?:thread[- ]?safe|atomic)", re.I
)
_DENIAL = re.compile(
    r"\b(?:not|n't|non)[\s*_-]*(?:\w+ ){0,3}thread[- ]?safe|thread[- ]?unsafe"
    r"|\b(?:not|never)\b[^.]{0,40}\b(?:between|across|among|from|by)\s+(?:\w+\s+)?threads",
    re.IGNORECASE,
)


def denies_safety(manual: str) -> bool:
    return "thread" in manual.lower() and bool(_DENIAL.search(manual))


def expects_lock(name: str, manual: str) -> bool:
    return bool(_LOCKED_NAME.search(name) or _LOCKED_DOC.search(manual[:1000]))


def promises_safety(manual: str) -> bool:
    manual = manual[:1000]
    lowered = manual.lower()
    if "safe" not in lowered and "atomic" not in lowered:
        return False
    return bool(_PROMISE.search(manual.strip())) and not _DOUBT.search(manual)
