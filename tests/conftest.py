import os
import re

import pytest

from programs import isolated_runtime

# A skip for want of something that can be installed says how to install it, or comes from `importorskip`.
MISSING_TOOL = re.compile(r"run (\.ci/install-tools|make install)|could not import")


@pytest.fixture
def runtime():
    """The primitives are patched for this test alone."""
    yield from isolated_runtime()


def fail_if_a_tool_is_missing(report):
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if is_skip and os.environ.get("ATOMICITY_TEST_EVERYTHING") and MISSING_TOOL.search(report.longrepr[2]):
        report.outcome, report.longrepr = "failed", f"This test must run here. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_a_tool_is_missing((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_a_tool_is_missing((yield))
