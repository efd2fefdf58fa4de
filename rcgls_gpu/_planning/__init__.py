"""Candidate solvers, their predicted costs and the choice among them. The clock plays no part."""
