"""One file for each rule of the Locks family that a run can show."""
