"""A pytest plugin that gives scikit-learn's own tests our classes in place of its own."""

from sklearn import linear_model

from rcgls_gpu import estimators

for name in ("Ridge", "RidgeCV", "RidgeClassifier", "RidgeClassifierCV"):
    setattr(linear_model, name, getattr(estimators, name))
