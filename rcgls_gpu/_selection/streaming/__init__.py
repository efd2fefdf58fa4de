"""Fit, and choose alpha, from rows that are seen once.

`stream` keeps each fold's moments, `dense_rows` and `sparse_rows` hold small batches until their
moments are worth forming, and `fits` solves and scores from the moments alone.
"""
