"""Past the paper: Gaussian chains of any length, whose exact posterior is known."""
