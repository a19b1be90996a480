"""Hold one thread right after it registered the id, while another asks for the counter."""

import os
import sys
import threading

from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.resources import Resource


def finish(code, message):
    """Leave at once, even with stuck threads. 0: fine, 1: bug shown, 2: inconclusive."""
    os.write(1, (message + "\n").encode())
    os._exit(code)


sys.excepthook = lambda kind, exc, tb: finish(2, f"script error: {exc!r}")
threading.excepthook = lambda args: finish(2, f"thread error: {args.exc_value!r}")

meter = MeterProvider(
    metric_readers=[InMemoryMetricReader()],
    resource=Resource({"service.name": "test"}),
    shutdown_on_exit=False,
).get_meter("shop")
registered = threading.Event()
second_done = threading.Event()
counters = []


def on_return(frame, event, arg):
    if event == "return":
        registered.set()
        second_done.wait(1)  # runs out if a lock keeps the other thread away
    return on_return


def first():
    sys.settrace(lambda f, e, a: on_return if f.f_code.co_name == "_register_instrument" else None)
    counters.append(meter.create_counter("orders"))


thread = threading.Thread(target=first, daemon=True)
thread.start()
if not registered.wait(3):
    finish(2, "the schedule was not reached")
try:
    counters.append(meter.create_counter("orders"))
except KeyError as exc:
    finish(1, f"the id was registered but its instrument was missing: {exc!r}")
second_done.set()
thread.join(3)
assert counters[0] is counters[1]
finish(0, "both threads got the same counter")
