"""One file for each rule of the Atomicity family that a run can show."""
