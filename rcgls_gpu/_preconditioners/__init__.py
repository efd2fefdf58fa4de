"""Approximations M to the Hessian that are easy to invert, and deflation."""
