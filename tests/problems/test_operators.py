"""Operators as people write them: for vectors, with no thought of blocks."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rcgls_gpu import ridge

from ..helpers import assert_solves, lapack, problem


def blur(v):
    assert v.ndim == 1
    return ndimage.gaussian_filter1d(v, 1.0, mode="wrap")


class Blur(LinearOperator):
    def __init__(self):
        super().__init__(float, (40, 40))

    def _matvec(self, v):
        return blur(v)

    def _rmatvec(self, v):
        return blur(v)


class WrongBlocks:
    """Its block products act on the last axis."""

    shape = (40, 40)
    matvec = rmatvec = staticmethod(blur)

    def matmat(self, v):
        return ndimage.gaussian_filter1d(v, 1.0, mode="wrap")

    rmatmat = matmat


OPERATORS = {
    "functions": lambda: LinearOperator((40, 40), blur, blur, dtype=float),
    "subclass": Blur,
    "composed": lambda: (0.5 * Blur() @ aslinearoperator(2 * np.eye(40))).T,
    "wrong blocks": WrongBlocks,
}


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("targets", [None, 3])
@pytest.mark.parametrize("method", ["auto", "whitened"])
def test_matvec_is_given_only_vectors(kind, targets, method):
    A, b = np.array([blur(row) for row in np.eye(40)]), problem(40, 1, targets)[1]
    result = ridge(OPERATORS[kind](), b, 0.01, fit_intercept=True, method=method)
    assert_solves(result, lapack(A, b, 0.01, True)[0])


def test_an_authors_block_product_is_used():
    (A, b), widths = problem(60, 40, 5), []

    def matmat(v):
        widths.append(v.shape[1])
        return A @ v

    operator = LinearOperator(A.shape, A.dot, A.T.dot, matmat=matmat, dtype=float)
    assert_solves(ridge(operator, b, method="cgls"), lapack(A, b, 1.0)[0])
    assert 5 in widths
