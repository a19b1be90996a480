"""Whose code a file is: the project's, an installed package's or the standard library's."""

import os
import sysconfig

_INSTALLED = ("site-packages", "dist-packages", "node_modules", ".eggs")
_STANDARD_LIBRARY = os.path.realpath(sysconfig.get_paths()["stdlib"]) + os.sep


def is_own_code(path: str, folder: str) -> bool:
    folder = folder.rstrip(os.sep) + os.sep
    if not path.startswith(folder):
        return False
    if path.startswith(_STANDARD_LIBRARY) and not folder.startswith(_STANDARD_LIBRARY):
        return False
    return not any(part in _INSTALLED for part in path[len(folder) :].split(os.sep))


def is_standard_library(path: str) -> bool:
    if path.startswith("<frozen "):
        return True
    path = os.path.realpath(path)
    return path.startswith(_STANDARD_LIBRARY) and not any(part in _INSTALLED for part in path.split(os.sep))
