"""A pytest plugin that gives scikit-learn's own tests our classes in place of its own.

It counts the outcomes of only those tests that fit one of our classes.
"""

from collections import Counter
from functools import wraps

from sklearn import kernel_ridge, linear_model

from rcgls_gpu import estimators

outcomes = Counter()
fitted = []


def noting(fit):
    @wraps(fit)
    def noted_fit(self, *arguments, **options):
        fitted.append(type(self))
        return fit(self, *arguments, **options)

    return noted_fit


def pytest_configure():
    """Swap the classes only as a plugin. Our own run imports this file too, for doctests."""
    for name in estimators.__all__:
        ours = getattr(estimators, name)
        for module in (linear_model, kernel_ridge):
            if hasattr(module, name):
                ours.fit = noting(ours.fit)
                setattr(module, name, ours)


def pytest_runtest_setup():
    fitted.clear()


def pytest_runtest_logreport(report):
    if report.when == "call" and fitted and not hasattr(report, "wasxfail"):
        outcomes[report.outcome] += 1


def pytest_terminal_summary(terminalreporter):
    terminalreporter.line(f"On our classes: {outcomes['passed']} pass, {outcomes['failed']} fail")
