import itertools
import textwrap
import threading
import types
from dataclasses import dataclass

import pytest

from atomicity import janus
from atomicity.instrument.loader import finder
from atomicity.modes import ModeRun
from atomicity.policies.janus import cache
from atomicity_report.merge import merge_findings
from atomicity_rules.runs.judge import judge
from atomicity_rules.settings import load_settings
from programs import FIXTURES, load
from schedules import until


@dataclass
class Ran:
    outcome: janus.Outcome
    attempts: list
    findings: list
    stats: dict

    def notes(self, rule):
        return {finding.variable: finding for finding in self.findings if finding.rule == rule}


class Bench:
    """Loads programs instrumented, and runs their tasks so that they all overlap."""

    def __init__(self, folder):
        self.folder = folder
        self._numbers = itertools.count()
        self.overlapped = load(FIXTURES / "janus/overlapping.py").overlapped

    def program(self, source):
        path = self.folder / f"program{next(self._numbers)}.py"
        path.write_text(textwrap.dedent(source))
        return load(path)

    def again(self, path):
        """As `load`, without compiling a second time."""
        if str(path) not in finder.loaded:
            return load(path)
        module = types.ModuleType(path.stem)
        exec(finder.code_for(finder.loaded[str(path)]), vars(module))
        return module

    def meeting(self, count):
        """A pure function of which no call returns before so many threads have made one."""
        arrived = set()
        return janus.pure(lambda: (arrived.add(threading.get_ident()), until(lambda: len(arrived) >= count)))

    def settings(self, **settings):
        return load_settings(self.folder, root=self.folder).derive({"mode": "janus", **settings})

    def enforced(self, function, attempts=(), **settings):
        chosen = self.settings(**settings)
        with ModeRun(chosen.mode, chosen.flat()) as run:
            outcome = function()
        report = judge(run.trace(), chosen)
        assert report.problems == []
        return Ran(outcome, attempts, merge_findings(report.findings), report.stats[chosen.mode])

    def run(self, tasks, ordered=True, detection=None, **settings):
        tasks, attempts = self.overlapped(tasks)
        return self.enforced(lambda: janus.run(tasks, ordered, len(tasks), detection), attempts, **settings)

    def threads(self, tasks, **settings):
        """The same as ordinary threads. The outcome is their results."""
        tasks, attempts = self.overlapped(tasks)
        keep = self.program("def keep(results, index, task): results[index][0] = task()").keep
        results = [[None] for _ in tasks]

        def main():
            threads = [threading.Thread(target=keep, args=(results, *pair)) for pair in enumerate(tasks)]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
            return [result for [result] in results]

        return self.enforced(main, attempts, **settings)


@pytest.fixture
def bench(runtime, tmp_path):
    yield Bench(tmp_path)
    cache._caches.clear()
