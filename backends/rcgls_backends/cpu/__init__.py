"""The backend for NumPy arrays and SciPy sparse matrices.

Its inner loops are the C++ kernels in ``backends/cpu_kernels``, which `kernels` loads. An install
that had no compiler lacks them, and does the same work through NumPy and SciPy.
"""
