"""The backend for NumPy arrays and SciPy sparse matrices.

Numba is imported only once a matrix is large enough to repay the wait.
"""
