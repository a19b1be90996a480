"""The calls outside the program that have no effect, by the module that defines them."""

from __future__ import annotations

import types

from atomicity.core.containers import type_name, type_namespace
from atomicity.policies.janus.attempt import Attempt
from atomicity_model.effects import FUNCTIONS

_ALL = "*"
_PATHS = "join basename dirname split splitext normpath isabs"
# They read their arguments, which must be plain data, and change nothing.
_READING = {
    "builtins": "abs ascii bin bytearray bytes chr complex divmod float format hex int memoryview object "
    "oct ord pow range repr round slice str",
    "math": _ALL, "math.integer": _ALL, "_math_integer": _ALL,
    "cmath": _ALL, "zlib": _ALL, "binascii": _ALL, "unicodedata": _ALL, "_hashlib": _ALL,
    "_blake2": _ALL, "_md5": _ALL, "_sha1": _ALL, "_sha2": _ALL, "_sha256": _ALL, "_sha3": _ALL,
    "_sha512": _ALL,
    "hashlib": "__hash_new __py_new", "hmac": "new digest", "_operator": "_compare_digest",
    "gzip": "compress decompress", "bz2": "compress decompress", "lzma": "compress decompress",
    "compression.zstd": "compress decompress",
    "base64": "b64encode b64decode b32encode b32decode b16encode b16decode urlsafe_b64encode "
    "urlsafe_b64decode",
    "re": "compile escape findall finditer fullmatch match search split sub subn",
    "json": "dumps loads", "_struct": "pack unpack unpack_from calcsize", "copy": "copy deepcopy",
    "textwrap": "dedent fill indent shorten wrap", "posixpath": _PATHS, "ntpath": _PATHS,
    "statistics": "mean fmean median mode stdev pstdev variance pvariance",
    "heapq": "nlargest nsmallest", "_bisect": "bisect_left bisect_right",
    "datetime": "date datetime time timedelta", "fractions": "Fraction",
    "time": "time time_ns monotonic monotonic_ns perf_counter perf_counter_ns process_time thread_time",
    "_thread": "get_ident get_native_id", "threading": "current_thread", "posix": "getpid cpu_count",
    "random": "Random", "_io": "BytesIO StringIO",
}  # fmt: skip
# An instance holds only plain data, so a task may do what it likes with one that it made.
_TOOLS = {
    "builtins": "bytearray memoryview", "_io": "BytesIO StringIO", "random": "Random", "hmac": "HMAC",
    **dict.fromkeys("zlib _hashlib _blake2 _md5 _sha1 _sha2 _sha256 _sha3 _sha512".split(), _ALL),
}  # fmt: skip


def _origin(subject: object) -> tuple[object, str]:
    """The module and the name of a function or a class. `functools.wraps` cannot forge them."""
    if type(subject) is types.FunctionType:
        return subject.__globals__.get("__name__"), subject.__code__.co_name
    if type(subject) is types.BuiltinFunctionType and type(subject.__self__) is types.ModuleType:
        return subject.__self__.__name__, subject.__name__
    if issubclass(type(subject), type):
        module = type_namespace(subject).get("__module__") or vars(type)["__module__"].__get__(subject)
        return module, type_name(subject)
    return None, ""


def _is_listed(table: dict[str, str], subject: object) -> bool:
    module, name = _origin(subject)
    names = table.get(module, "") if type(module) is str else ""
    return names == _ALL or (bool(names) and name in names.split())


def only_reads(function: object) -> bool:
    return _is_listed(_READING, function)


def changes_an_argument(function: object) -> bool:
    """As `heappush` does. The argument must therefore be the task's own."""
    module, name = _origin(function)
    return type(function) is types.BuiltinFunctionType and f"{module}.{name}".lstrip("_") in FUNCTIONS


def is_private_tool(attempt: Attempt, value: object) -> bool:
    return attempt.owns(value) and _is_listed(_TOOLS, type(value))
