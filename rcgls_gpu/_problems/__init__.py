"""Checked inputs, and the quadratics that the methods minimise."""
