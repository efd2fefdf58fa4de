"""Generated problems, which need no download."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["make_paper_problem", "make_text_problem"]

# The paper's problem.
_PHILLIPS_ORDER = 60
_CONDITION = 1e4
#: Its Gaussian rows have mean 1, and covariance ``_VARIANCE * _CORRELATION ** |i - j|``.
_VARIANCE, _CORRELATION = 5, 0.7

# The text problem.
_TOPICS = 20
#: The share of a document's words that come from its topic's own ranking of the vocabulary.
_TOPICAL_SHARE = 1 / 3
#: The share of labels that are not flipped.
_CORRECT_SHARE = 0.9


def _phillips() -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the singular values and the solution of Phillips' integral equation on [-6, 6].

    Its kernel and its solution are both ``1 + cos(πx / 3)`` for ``|x| < 3``. With box
    functions, each Galerkin entry is a second difference of the kernel's double integral.
    """
    width = 12 / _PHILLIPS_ORDER
    centres = -6 + width * (np.arange(_PHILLIPS_ORDER) + 0.5)

    def twice_integrated(x: NDArray[Any]) -> Any:
        inner = np.minimum(np.abs(x), 3)
        return inner**2 / 2 - 9 / np.pi**2 * np.cos(np.pi * inner / 3) + 3 * (np.abs(x) - inner)

    gaps = centres[:, None] - centres
    kernel = (
        twice_integrated(gaps - width) - 2 * twice_integrated(gaps) + twice_integrated(gaps + width)
    )
    signal = np.where(np.abs(centres) < 3, 1 + np.cos(np.pi * centres / 3), 0.0)
    return np.linalg.svd(kernel / width, compute_uv=False), signal * width**0.5


def _resample(values: NDArray[Any], size: int) -> NDArray[Any]:
    """Interpolate linearly to `size` evenly spaced points."""
    return np.asarray(np.interp(np.linspace(0, 1, size), np.linspace(0, 1, len(values)), values))


def _check_sizes(**sizes: Any) -> None:
    for name, size in sizes.items():
        if not isinstance(size, (int, np.integer)) or size < 2:
            raise ValueError(f"{name} must be an integer, 2 or more, not {size!r}.")


def make_paper_problem(
    n: int, d: int, *, noise: float = 0.1, rng: Any = None
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Generate the synthetic problem of Zeng, Cai, Han and Xie.

    A has the singular vectors of correlated Gaussian rows. Its singular values follow those
    of Phillips' problem, with their logarithms rescaled to run from 1 down to 1e-4.

    Parameters
    ----------
    n : int
        The number of rows of A.
    d : int
        The number of columns of A.
    noise : float, default 0.1
        The norm of the noise in b, relative to the signal's.
    rng : int or numpy.random.Generator, default None
        The seed, or the generator to draw from. With None, each call gives another problem.

    Returns
    -------
    A : array of shape (n, d)
        The matrix, whose condition number is 1e4.
    b : array of shape (n,)
        A times the solution of Phillips' problem, plus Gaussian noise.

    References
    ----------
    Zeng, Cai, Han and Xie, *Randomized conjugate gradient least squares*.

    Examples
    --------
    >>> import numpy as np
    >>> from rcgls_gpu.datasets import make_paper_problem
    >>> A, b = make_paper_problem(200, 50, rng=0)
    >>> round(np.linalg.cond(A))
    10000
    """
    _check_sizes(n=n, d=d)
    rng = np.random.default_rng(rng)
    # An autoregression over the columns gives that covariance with no d × d matrix.
    columns = rng.standard_normal((d, n))
    for j in range(1, d):
        columns[j] = _CORRELATION * columns[j - 1] + (1 - _CORRELATION**2) ** 0.5 * columns[j]
    U, _, Vt = np.linalg.svd(1 + _VARIANCE**0.5 * columns.T, full_matrices=False)
    phillips_values, solution = _phillips()
    logs = np.log(_resample(phillips_values, min(n, d)) / phillips_values[0])
    singular_values = _CONDITION ** -(logs / logs[-1])
    A = (U * singular_values) @ Vt
    clean, error = A @ _resample(solution, d), rng.standard_normal(n)
    return A, clean + noise * np.linalg.norm(clean) / np.linalg.norm(error) * error


def make_text_problem(
    n: int, d: int, *, words: int = 100, rng: Any = None
) -> tuple[Any, NDArray[Any]]:
    """Generate TF-IDF features of documents on 20 topics, whose words follow Zipf's law.

    Parameters
    ----------
    n : int
        The number of documents.
    d : int
        The number of words in the vocabulary.
    words : int, default 100
        The mean length of a document.
    rng : int or numpy.random.Generator, default None
        The seed, or the generator to draw from. With None, each call gives another problem.

    Returns
    -------
    A : scipy.sparse.csr_array of shape (n, d)
        Each row has unit norm.
    b : array of shape (n,)
        1 for half of the topics and -1 for the rest, with a tenth of the labels flipped.

    Examples
    --------
    >>> from rcgls_gpu.datasets import make_text_problem
    >>> make_text_problem(100, 500, rng=0)[0].shape
    (100, 500)
    """
    from scipy import sparse

    _check_sizes(n=n, d=d, words=words)
    rng = np.random.default_rng(rng)
    topics = rng.integers(_TOPICS, size=n)
    lengths = 1 + rng.poisson(rng.gamma(2, (words - 1) / 2, n))
    rows = np.repeat(np.arange(n, dtype=np.int32), lengths)
    # Ranks whose logarithms are uniform follow Zipf's law. Each topic shifts the ranking.
    ranks = ((d + 1) ** rng.random(len(rows))).astype(np.int64) - 1
    is_topical = rng.random(len(rows)) < _TOPICAL_SHARE
    ranks += np.where(is_topical, (1 + topics[rows]) * (d // (_TOPICS + 1)), 0)
    columns = rng.permutation(d).astype(np.int32)[ranks % d]
    A = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, d))
    idf = 1 + np.log((1 + n) / (1 + np.bincount(A.indices, minlength=d)))
    A.data = (1 + np.log(A.data)) * idf[A.indices]
    row_norms = np.sqrt(np.add.reduceat(A.data**2, A.indptr[:-1]))
    A.data /= np.repeat(row_norms, np.diff(A.indptr))
    labels = np.where(topics < _TOPICS // 2, 1.0, -1.0)
    return A, np.where(rng.random(n) < _CORRECT_SHARE, labels, -labels)
