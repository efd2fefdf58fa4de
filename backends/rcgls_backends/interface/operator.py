"""A matrix is a shape and two products. All else is a capability, which it may or may not have."""

from __future__ import annotations

from abc import ABC, ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from .arrays import ROUNDOFF, Array, Host
from .space import Pair, Space
from .steps import Quadratic, Stepper, Sweeper

if TYPE_CHECKING:
    _ProtocolMeta = ABCMeta
else:
    _ProtocolMeta = type(Protocol)


class _Capability(_ProtocolMeta):
    """Judges an object by its class, which Python caches. Its own check is 50 times slower."""

    def __instancecheck__(cls, instance: object) -> bool:
        return issubclass(type(instance), cls)


class Rates(NamedTuple):
    """What the planner may know about a backend's speed."""

    #: Float64 matrix-multiply flops that take as long as one entry takes in an epoch.
    flops_per_entry: float
    #: The block size that fills the hardware.
    block_size: int
    #: Whether a sweep over the columns costs little more than a pass.
    sweeps: bool = True
    #: Float32's rate of matrix multiplication over float64's.
    float32_speedup: float = 2.0
    #: The entries that could be read in the time that an iteration's calls take.
    overhead: float = 3e5
    #: The number of row partitions on a cluster, and 0 elsewhere.
    partitions: int = 0
    #: Whether sweeps of single coordinates are compiled. Those take bounds and unequal alphas.
    coordinates: bool = False


class Operator(ABC):
    """A real matrix M, which is only ever read."""

    name: str
    space: Space
    shape: tuple[int, int]
    #: The float type in which answers are returned.
    dtype: Any
    #: The numbers that a product reads.
    entries: int
    rates: Rates
    #: The relative error of one operation inside a product.
    roundoff = ROUNDOFF
    #: Whether columns can be read one at a time at full speed, with no re-ordered copy.
    by_columns = False
    #: Whether neighbouring columns make much quicker blocks than scattered ones.
    contiguous_blocks = False
    #: False if its entries are computed whenever they are needed.
    is_stored = True

    @property
    @abstractmethod
    def T(self) -> Operator:
        """The transpose, sharing this matrix's storage."""

    @abstractmethod
    def matmul(self, v: Array) -> Array:
        """Return ``M @ v`` as a new array."""

    @property
    def terms(self) -> int:
        """The most terms in any sum of `matmul`, which bounds its rounding error."""
        return self.shape[1]

    def close(self) -> None:  # noqa: B027
        """Release what a solve holds outside this process."""


@runtime_checkable
class Columns(Protocol, metaclass=_Capability):
    def columns(self, indices: Host) -> Operator:
        """Return the matrix of those columns."""

    def column_squares(self, weights: Array | None) -> Array:
        """Return ``sum_i weights[i] * M[i, j]**2`` for each column j."""


@runtime_checkable
class Rows(Protocol, metaclass=_Capability):
    def dense_rows(self, span: slice) -> Array:
        """Return those rows as a dense array of any real type, which may be a view."""


@runtime_checkable
class Sparse(Protocol, metaclass=_Capability):
    def row_lengths(self) -> Host:
        """Return the number of entries in each row."""

    def relative_bandwidth(self) -> float:
        """Return about the share of its length over which a stored line's entries lie."""

    def coordinates(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the entries' rows, columns and float64 values, a bounded number at a time."""

    def to_scipy(self) -> Any:
        """Return a float64 SciPy matrix, which may share this one's storage."""


@runtime_checkable
class SparseGram(Protocol, metaclass=_Capability):
    def gram_flops(self) -> float:
        """Return the cost of `sparse_gram`, in dense float64 flops."""

    def sparse_gram(self, weights: Array | None) -> Array:
        """Return the upper triangle of ``Mᵀ diag(weights) M``, from the nonzeros alone."""


@runtime_checkable
class Partitioned(Protocol, metaclass=_Capability):
    def reduce_rows(
        self, task: Callable[..., Any], merge: Callable[[Sequence[Any]], Any], *vectors: Any
    ) -> Any:
        """Return the merge of ``task(partition, *its rows of the vectors)``, in one round.

        The vectors are on the host, and one that is None stays None.
        """


@runtime_checkable
class Submatrices(Protocol, metaclass=_Capability):
    def submatrix(self, indices: Host) -> Array:
        """Return the dense block of those rows and the same columns."""


@runtime_checkable
class Substitution(Protocol, metaclass=_Capability):
    def substitute(
        self, blocks: Sequence[Host], solve: Callable[[int, Array], Array], targets: int
    ) -> tuple[Array, Array]:
        """Do a block forward substitution with a symmetric M, reading only its lower triangle.

        Each block's move is ``solve(its number, its rows of M times the earlier moves)``. Return
        the moves and M times them, both in the order of the blocks.
        """


@runtime_checkable
class AccurateProduct(Protocol, metaclass=_Capability):
    def accurate_matmul(self, v: Array) -> Array:
        """Return ``M @ v`` to the standard of `summation.accurate_matmul`."""


@runtime_checkable
class CountSketch(Protocol, metaclass=_Capability):
    def count_sketch(self, buckets: Host, weights: Host, size: int) -> Operator:
        """Add each weighted row to its bucket, in float32."""


@runtime_checkable
class Float32Copy(Protocol, metaclass=_Capability):
    def in_float32(self, keep_rows: bool) -> Operator:
        """Return a matrix that is quicker to sweep, or else this one.

        Its Gram matrix is the same to float32's accuracy. With `keep_rows`, so are its rows.
        """


@runtime_checkable
class FusedRows(Protocol, metaclass=_Capability):
    def adjusted_rows(self, span: slice, down: Pair, across: Pair, dtype: Any) -> Array:
        """Return rows less an outer product, then scaled; each pair is a shift and a scale."""


@runtime_checkable
class FusedNormal(Protocol, metaclass=_Capability):
    def fuses_normal(self, targets: int) -> bool:
        """Tell whether `normal` can be used for that many targets."""

    def normal(self, z: Array, t: Array | None, scale: Array | None, shift: Pair | None) -> Pair:
        """Return the rows ``[‖r‖², uᵀr]`` and ``Mᵀ(scale * r)``, from one read of M.

        Here ``r = t + u c - scale * (M @ z)``, where `shift` is a column u and a row c.
        """


@runtime_checkable
class FusedSteps(Protocol, metaclass=_Capability):
    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        """Return the paper's steps on blocks of this matrix's columns."""


@runtime_checkable
class LazySteps(Protocol, metaclass=_Capability):
    def lazy_stepper(self, quadratic: Quadratic, alpha: float) -> Stepper:
        """Return the paper's Algorithm 2, whose cost follows each block's nonzeros."""


@runtime_checkable
class SharedSweeps(Protocol, metaclass=_Capability):
    def sharers(self) -> int:
        """Return how many threads would step at once in a sweep of single coordinates."""


@runtime_checkable
class FusedSweeps(Protocol, metaclass=_Capability):
    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        """Return a sweep: one step on each block of a fixed partition, in shuffled order."""


def columns_of(matrix: Operator) -> Columns:
    """Return a matrix whose columns can be read, or say what to do instead."""
    if not isinstance(matrix, Columns):
        raise ValueError(
            "This method reads A's columns, which a linear operator does not offer; "
            "use method='auto', 'cgls' or 'whitened', or pass A as a matrix."
        )
    return matrix
