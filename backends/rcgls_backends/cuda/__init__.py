"""The backend for CuPy arrays and ``cupyx.scipy.sparse`` matrices.

CuPy is imported inside functions, so that these modules load without it.
"""
