"""The interpreter's own primitives, saved before we, or a test's mocks, replace them."""

import _thread
import sys
import time
from functools import partial

allocate_lock = _thread.allocate_lock
allocate_rlock = _thread.RLock
LockType = _thread.LockType
RLockType = _thread.RLock
get_ident = _thread.get_ident
# Wrapped, since freezegun replaces the clocks in every module where it finds them.
# Some releases of time-machine patch `time.monotonic` itself, in C, and none patches this one.
monotonic = partial(time.perf_counter)
wall_clock = partial(time.time)
sleep = time.sleep
process_time = time.process_time
add_audit_hook = sys.addaudithook
