"""PyTorch's gradients of a solution, by differentiating the equations that it satisfies.

`recording` joins a finished solve to PyTorch's graph, `solves` is the backward pass's one further
solve, and `rules` has the formulas. PyTorch is imported only once a tensor has been passed in.
"""
