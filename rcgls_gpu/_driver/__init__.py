"""Check the inputs, try the direct solver, iterate on what is left, and build the results."""
