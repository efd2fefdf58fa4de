"""Model selection: held-out errors at many alphas, and the scores that follow from them.

`search` is the entry point. Nothing here knows scikit-learn.
"""
