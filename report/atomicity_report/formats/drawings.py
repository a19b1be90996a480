"""A witness as a timeline, and a deadlock as a graph."""

import math
from collections.abc import Sequence

from atomicity_report.formats.markup import Markup, inline_code, tag
from atomicity_report.formats.view import View
from atomicity_report.model import Step, Wait

_LANE_COLORS = 6
# Measures of the graph, in pixels. Its text is monospaced, so a name's width is known.
_CHARACTER = 7.3
_NODE_HEIGHT = 28
_NAME_LIMIT = 32
_ARROW = 9
_LABEL_WIDTH = 90


def timeline(steps: Sequence[Step], view: View) -> Markup:
    """One lane a task, with time running down."""
    tasks = list(dict.fromkeys(step.task for step in steps))
    lanes = {task: f"lane lane-{index % _LANE_COLORS}" for index, task in enumerate(tasks)}
    rows = []
    for number, step in enumerate(steps, 1):
        code = view.sources.line(step.place.path, step.place.line).strip()
        where = tag("small", view.where(step.place))
        action = tag("span", inline_code(step.place.message))
        card = tag("div", action, tag("p", tag("code", code), where), class_="step")
        cells = [tag("td", card if task == step.task else "", class_=lanes[task]) for task in tasks]
        rows.append(tag("tr", tag("th", str(number)), cells))
    head = tag("tr", tag("th"), [tag("th", task, class_=lanes[task], scope="col") for task in tasks])
    return tag("div", tag("table", tag("thead", head), tag("tbody", rows)), class_="timeline")


def cycle_graph(waits: Sequence[Wait]) -> Markup:
    """A wait-for graph: an arrow from each lock to the task that holds it, and on to the one it wants."""
    edges = []
    for index, wait in enumerate(waits):
        # Names repeat, as with the locks of two objects of one class, so each wait has its own nodes.
        task = (f"task {index}", wait.task)
        if wait.holds:
            edges.append(((f"lock {index}", wait.holds), task, "held by", "holds"))
        onward = (step % len(waits) for step in range(index + 1, index + 1 + len(waits)))
        holder = next((other for other in onward if waits[other].holds == wait.wants), "")
        edges.append((task, (f"lock {holder}", wait.wants), "waits for", "waits"))
    nodes = list(dict.fromkeys(node for edge in edges for node in edge[:2]))
    widths = {node: len(_short(node[1])) * _CHARACTER + 24 for node in nodes}
    radius_x = max(widths.values()) * max(1, len(nodes) / 4) * 0.6 + 80
    radius_y = 18 * max(len(nodes), 4)
    centres = {}
    for index, node in enumerate(nodes):
        angle = math.pi + 2 * math.pi * index / len(nodes)
        centres[node] = (radius_x * math.cos(angle), radius_y * math.sin(angle))

    shapes = []
    for source, target, label, kind in edges:
        # Arrows in both directions between two nodes run side by side.
        aside = 9 if any(edge[:2] == (target, source) for edge in edges) else 0
        ends = (centres[source], widths[source]), (centres[target], widths[target])
        shapes.append(_arrow(*ends, label, kind, aside))
    for node, (x, y) in centres.items():
        kind = node[0].split()[0]
        box = tag(
            "rect",
            x=round(x - widths[node] / 2),
            y=round(y - _NODE_HEIGHT / 2),
            width=round(widths[node]),
            height=_NODE_HEIGHT,
            rx=3 if kind == "lock" else _NODE_HEIGHT // 2,
        )
        name = tag("text", _short(node[1]), x=round(x), y=round(y))
        shapes.append(tag("g", tag("title", node[1]), box, name, class_=kind))
    width = round(2 * radius_x + max(*widths.values(), _LABEL_WIDTH) + 8)
    height = round(2 * max(abs(y) for _, y in centres.values()) + _NODE_HEIGHT + 40)
    box_of_view = f"{-width // 2} {-height // 2} {width} {height}"
    return tag("svg", shapes, viewBox=box_of_view, width=width, role="img", aria_label="The cycle of waits")


_End = tuple[tuple[float, float], float]


def _arrow(source: _End, target: _End, label: str, kind: str, aside: float) -> Markup:
    """From the border of one node to the border of another; each is its centre and its width."""
    (x1, y1), (x2, y2) = source[0], target[0]
    length = math.hypot(x2 - x1, y2 - y1)
    dx, dy = (x2 - x1) / length, (y2 - y1) / length

    def border(width: float) -> float:
        return min(width / 2 / max(abs(dx), 1e-9), _NODE_HEIGHT / 2 / max(abs(dy), 1e-9)) + 4

    def point(along: float, across: float = 0) -> tuple[int, int]:
        return round(x1 + dx * along + dy * (aside + across)), round(y1 + dy * along - dx * (aside + across))

    start, end = border(source[1]), length - border(target[1])
    head = [point(end), point(end - _ARROW, _ARROW / 2), point(end - _ARROW, -_ARROW / 2)]
    x, y = point((start + end) / 2, 12)
    # The label starts at the arrow and runs away from the ring.
    side = "middle" if abs(dy) < 0.1 else "start" if dy > 0 else "end"
    return tag(
        "g",
        tag("polyline", points=_points([point(start), point(end - _ARROW)])),
        tag("polygon", points=_points(head)),
        tag("text", label, x=x, y=y, text_anchor=side),
        class_=kind,
    )


def _points(points: list[tuple[int, int]]) -> str:
    return " ".join(f"{x},{y}" for x, y in points)


def _short(name: str) -> str:
    return name if len(name) <= _NAME_LIMIT else "…" + name[1 - _NAME_LIMIT :]
