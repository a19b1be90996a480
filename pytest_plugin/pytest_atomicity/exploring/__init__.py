"""Runs tests under controlled schedules."""
