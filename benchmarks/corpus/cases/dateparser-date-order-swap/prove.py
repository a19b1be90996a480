"""Let two parses each choose their field order before either of them uses it."""

import sys
import threading
from datetime import datetime

import dateparser

EXPECTED = {"fr": datetime(2021, 5, 4), "en": datetime(2021, 4, 5)}
results = {}


def read(language):
    return dateparser.parse("04/05/2021", languages=[language])


def worker(language, parked, resume):
    def hook(frame, event, arg):
        if not parked.is_set() and frame.f_code.co_name == "_parse_absolute":
            parked.set()
            resume.wait(8)

    sys.settrace(hook)
    try:
        results[language] = read(language)
    except Exception as exc:
        results[language] = exc


if {language: read(language) for language in EXPECTED} != EXPECTED:
    print("inconclusive: wrong even without threads")
    sys.exit(2)

waiting = []
for language in EXPECTED:
    parked, resume = threading.Event(), threading.Event()
    thread = threading.Thread(target=worker, args=(language, parked, resume), daemon=True)
    thread.start()
    if not parked.wait(2):
        print("inconclusive: the pause point was not reached", results)
        sys.exit(2)
    waiting.append((thread, resume))
for thread, resume in waiting:
    resume.set()
    thread.join(2)

print(results)
sys.exit(0 if results == EXPECTED else 1)
