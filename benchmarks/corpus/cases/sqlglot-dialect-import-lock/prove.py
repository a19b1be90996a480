"""No schedule needs forcing: watch one thread re-enter the lazy loader and never return."""

import sys
import threading

from sqlglot import dialects

entered = []
reentered = threading.Event()
loaded = []


def hook(frame, event, arg):
    if frame.f_code is dialects.__getattr__.__code__:
        entered.append(frame.f_locals["name"])
        if len(entered) == 2:
            reentered.set()
            sys.settrace(None)


def load():
    sys.settrace(hook)
    loaded.append(dialects.Athena.__name__)


thread = threading.Thread(target=load, daemon=True)
thread.start()
if not reentered.wait(3):
    print("inconclusive: the loader was not re-entered", entered)
    sys.exit(2)
thread.join(4)
print("entered for:", entered, "loaded:", loaded, "still blocked:", thread.is_alive())
sys.exit(0 if loaded == ["Athena"] else 1)
