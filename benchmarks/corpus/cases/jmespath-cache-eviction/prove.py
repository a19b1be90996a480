"""Park three threads right after the size check, then let them evict one at a time."""

import linecache
import sys
import threading

import jmespath

for number in range(512):
    jmespath.compile(f"old{number}")

DOCUMENT = {"a": 1, "b": 2, "c": 3}
results = {}


def about_to_evict(frame, event):
    if event != "line" or frame.f_code.co_name != "parse":
        return False
    text = linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip()
    return "_free_cache_entries" in text or text.startswith("del ")


def worker(key, parked, resume):
    def hook(frame, event, arg):
        if not parked.is_set() and about_to_evict(frame, event):
            parked.set()
            resume.wait(8)
        return hook

    sys.settrace(hook)
    try:
        results[key] = jmespath.search(key, DOCUMENT)
    except Exception as exc:
        results[key] = exc


waiting = []
for key in DOCUMENT:
    parked, resume = threading.Event(), threading.Event()
    thread = threading.Thread(target=worker, args=(key, parked, resume), daemon=True)
    thread.start()
    if not parked.wait(2):
        print("inconclusive: the pause point was not reached", results)
        sys.exit(2)
    waiting.append((thread, resume))
for thread, resume in waiting:
    resume.set()
    thread.join(1)

print(results)
sys.exit(0 if results == DOCUMENT else 1)
