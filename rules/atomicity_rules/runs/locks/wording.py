"""Places for findings about locks."""

from atomicity_model.sites import Stack
from atomicity_model.tasks import Hold
from atomicity_report.model import Place
from atomicity_rules.runs.case import Case, quoted
from atomicity_rules.runs.syntax import own_frames


def innermost(case: Case, stack: Stack | None, message: str) -> Place | None:
    frames = own_frames(stack)
    return case.place(frames[0], message) if frames else None


def taken(case: Case, hold: Hold) -> Place | None:
    return innermost(case, hold.taken_at, f"{quoted(hold.lock.label)} is taken here")


def call_under(case: Case, hold: Hold, stack: Stack) -> Place | None:
    """The call by which the function that took `hold` got to the innermost frame of `stack`."""
    takers = own_frames(hold.taken_at)
    for frame in own_frames(stack)[1:]:
        if takers and frame.code is takers[0].code:
            return case.place(frame, "and still held during this call")
    return None


def others(primary: Place, *places: Place | None) -> tuple[Place, ...]:
    """The places that exist, without repeats of each other or of `primary`."""
    unique = {
        (place.path, place.line, place.column): place for place in (*reversed(places), primary) if place
    }
    return tuple(place for place in reversed(unique.values()) if place is not primary)
