"""Learning a kernel: objectives, constraints, and steps from one state to the next."""
