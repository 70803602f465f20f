"""Self-calibration: the flaws of a rig, found from its measurements alone."""
