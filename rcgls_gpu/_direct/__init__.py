"""The direct solver: form a Gram matrix, factor it, solve, and bound the error.

`moments` and `equations` form the system, `factor` chooses its factorisation, `bound` and
`sampling` judge the answers, and `solver` puts these together.
"""
