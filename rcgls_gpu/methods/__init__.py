"""One file a method. Private: choose a method by name, with ``ridge(..., method=...)``.

The paper's algorithm is in `_rcgls.py`. The others share its step, in `_step.py`.
"""
