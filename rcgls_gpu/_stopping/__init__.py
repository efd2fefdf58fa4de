"""Stopping criteria: bounds on an iterate's error. They know nothing of the methods."""
