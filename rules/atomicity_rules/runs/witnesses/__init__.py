"""From failing schedules to findings: the search, the cause, the token and the checked repair."""
