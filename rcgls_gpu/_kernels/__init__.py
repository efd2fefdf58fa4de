"""Kernel matrices and kernel ridge regression, with nothing of scikit-learn's."""
