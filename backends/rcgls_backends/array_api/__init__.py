"""Matrices that need only the array API: dense arrays, and matrices defined by others."""
