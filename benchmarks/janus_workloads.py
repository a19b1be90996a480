"""Five programs with the patterns of the JANUS paper's Table 5. `benchmarks/janus.py` runs them.

Each function makes fresh state from a size and a seed, and returns a `Workload`. A task's `pause` stands for
its I/O, and is what makes eight threads overlap on any machine.
"""

import hashlib
import random
import time
import zlib
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

PAUSE = 0.004


class Workload(NamedTuple):
    tasks: list
    state: Callable
    # For `janus.relax`: where the last write, or the order of keys, is of no interest to the program.
    overwritten: tuple = ()


def pause():
    time.sleep(PAUSE)


class Progress:
    work = 0


def identity(size, seed):
    """The paper's Figure 1, where every item succeeds."""
    chance, progress = random.Random(seed), Progress()

    def process(weight):
        progress.work += weight
        pause()
        progress.work -= weight

    return Workload([partial(process, chance.randint(1, 9)) for _ in range(size)], lambda: progress.work)


class Monitor:
    def __init__(self):
        self.pending = 0
        self.folders = []
        self.changed = 0


def mirror(size, seed):
    """Compares trees of files under a progress monitor: identity, and a reduction."""
    chance, monitor = random.Random(seed), Monitor()

    def tree(depth):
        folders = {f"d{n}": tree(depth - 1) for n in range(chance.randint(0, 2) if depth else 0)}
        return {**folders, **{f"f{n}": chance.randint(0, 9) for n in range(chance.randint(1, 4))}}

    def compare(folder):
        monitor.folders.append(len(folder))
        monitor.pending += len(folder)
        for entry in folder.values():
            if isinstance(entry, dict):
                compare(entry)
            elif entry == 0:
                monitor.changed += 1
            monitor.pending -= 1
        monitor.folders.pop()

    def task(folder):
        compare(folder)
        pause()

    return Workload([partial(task, tree(1 + size // 60)) for _ in range(size)], lambda: vars(monitor))


class Exams:
    def __init__(self, clashes):
        self.clashes = clashes
        self.slot = [0] * len(clashes)
        self.taken = set()
        self.last_slot = 1

    def place(self, exam):
        self.taken.clear()
        for other in self.clashes[exam]:
            self.taken.add(self.slot[other])
        slot = 1
        while slot in self.taken:
            slot += 1
        self.slot[exam] = slot
        if slot > self.last_slot:
            self.last_slot = slot
        pause()


def timetable(size, seed):
    """Gives exams slots greedily: shared-as-local and spurious reads. Exams that clash really conflict."""
    chance, count = random.Random(seed), 3 * size
    clashes = [set() for _ in range(count)]
    for _ in range(count * 5 // 2):
        one, other = chance.sample(range(count), 2)
        clashes[one].add(other)
        clashes[other].add(one)
    exams = Exams([tuple(each) for each in clashes])

    def is_valid():
        pairs = ((one, other) for one in range(count) for other in clashes[one])
        return exams.last_slot == max(exams.slot) and all(exams.slot[a] != exams.slot[b] for a, b in pairs)

    return Workload([partial(exams.place, exam) for exam in range(count)], is_valid, ((exams, "taken"),))


class Context:
    def __init__(self):
        self.name = ""
        self.line = 0
        self.options = {}
        self.has_warnings = False


def lint(size, seed):
    """Checks files through one context object: shared-as-local and equal writes."""
    chance, context = random.Random(seed), Context()

    def check(name, lines):
        context.name, context.line = name, 0
        context.options["width"] = 60
        warnings = []
        for line in lines:
            context.line += 1
            if len(line) > context.options["width"]:
                context.has_warnings = True
                warnings.append(f"{context.name}:{context.line}")
        pause()
        return warnings

    files = [
        ["x" * chance.randint(0, 70) for _ in range(chance.randint(1, 3 + size // 8))] for _ in range(size)
    ]
    tasks = [partial(check, f"file{n}", lines) for n, lines in enumerate(files)]
    return Workload(tasks, lambda: context.has_warnings, ((context,),))


class Canvas:
    def __init__(self):
        self.pen = "black"
        self.pixels = {}
        self.ink = 0


def plot(size, seed):
    """Draws crossing lines with one pen: shared-as-local, equal writes and a reduction."""
    chance, canvas = random.Random(seed), Canvas()

    def draw(x, y, length):
        canvas.pen = "gray"
        for step in range(length):
            canvas.pixels[(x + step) % 12, y] = canvas.pen
            canvas.ink += 1
        canvas.pen = "black"
        pause()

    lines = [
        (chance.randrange(12), chance.randrange(4), chance.randint(1, 3 + size // 10)) for _ in range(size)
    ]
    tasks = [partial(draw, *line) for line in lines]
    return Workload(tasks, lambda: (canvas.pixels, canvas.ink), ((canvas, "pen"), (canvas, "pixels")))


class Index:
    def __init__(self):
        self.counts = Counter()
        self.languages = set()
        self.words = 0
        self.longest = 0


def index(size, seed):
    """Counts the words of documents: reductions and spurious reads. A new longest word really conflicts."""
    chance, found = random.Random(seed), Index()

    def add(language, words):
        found.languages.add(language)
        longest = max(map(len, words))
        for word in words:
            found.counts[word] += 1
        found.words += len(words)
        if longest > found.longest:
            found.longest = longest
        pause()

    def document():
        return ["w" * chance.randint(1, 9) for _ in range(chance.randint(2, 6 + size // 6))]

    tasks = [partial(add, chance.choice("ab"), document()) for _ in range(size)]
    return Workload(tasks, lambda: vars(found), ((found, "counts"),))


WORKLOADS = {each.__name__: each for each in (mirror, timetable, lint, plot, index)}


class Archive:
    def __init__(self):
        self.digests = {}
        self.bytes = 0


def archiving(work, blocks):
    archive = Archive()

    def hashing(number, block):
        digest = hashlib.sha512()
        for _ in range(12):
            digest.update(block)
        archive.digests[number] = digest.hexdigest()
        archive.bytes += len(block)

    def compression(number, block):
        packed = zlib.compress(block, 9)
        archive.digests[number] = zlib.crc32(packed)
        archive.bytes += len(packed)

    def counting(number, block):
        for byte in block[:1000]:
            archive.bytes += byte

    task = {"hashing": hashing, "compression": compression, "pure Python": counting}[work]
    return [partial(task, *pair) for pair in enumerate(blocks)], lambda: vars(archive)
