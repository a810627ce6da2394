"""Whether a point is a solution, a proof or a failure. Methods propose; only this decides."""
