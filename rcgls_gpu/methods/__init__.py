"""One file a method. Private: choose a method by name, with ``ridge(..., method=...)``."""
