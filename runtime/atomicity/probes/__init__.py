"""What instrumented code calls: name the variable, then tell the scheduler, the policy and the detector."""
