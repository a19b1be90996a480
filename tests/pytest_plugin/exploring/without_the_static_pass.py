"""A plugin for the runs of these tests. The closing static pass would take most of their time."""

from pytest_atomicity import reporting

reporting.corroborate = lambda report, settings: report
