"""The JANUS family: where transactions overlapped, and what made them irrevocable."""

from atomicity_rules.runs.janus.transactions import TITLE, judge, statistics, summary

__all__ = ["TITLE", "judge", "statistics", "summary"]
