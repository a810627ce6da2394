"""One flat problem: its functions, Jacobians and bounds."""
