"""What methods and stopping criteria may ask of a preconditioner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Pair

from .._problems.side import Side

#: A preconditioner is as good as exact if no eigenvalue of M⁻¹H lies below this.
EXACT_LOWEST = 0.5
#: It counts as exact, with no probe, if rounding should move M⁻¹H from I by less than this.
EXACT_FACTOR_ERROR = 0.05
#: The random vectors from which norms are estimated, and the power steps on two of them.
_PROBES, _POWER_STEPS = 4, 3
#: A shift for a singular G, as a share of its typical diagonal entry.
_REGULARISING = 3e-9
#: As shares of G's norm. Below the first, rounding in ``G @ x`` would swamp the fit; an eigenvalue
#: below minus the last is not due to rounding.
_ROUNDING_SHIFTS = (1e-15, 1e-13, 1e-11)
#: A row whose diagonal entry is this far below the norm gets a shift in proportion to that entry.
_FAR_SMALLER = 1e9


class Preconditioner(ABC):
    """A symmetric positive definite M near H, for one side and each column's alpha."""

    #: For `Plan.preconditioner`, and in words for `Plan.why`.
    kind: str
    name: str
    #: Whether M is so near H that steps of length 1 are worth trying.
    nearly_exact = False
    #: If M is a factor of ``G + shift I`` for a G that may be singular, that shift.
    shift: float | None = None
    #: Whether M⁻¹ is a pseudo-inverse, which maps into B's row space.
    is_singular = False
    #: Whether rounding may carry M⁻¹'s results into a null space of H.
    may_stray = False

    def __init__(self, side: Side) -> None:
        self.side, self.space = side, side.space

    @cached_property
    def is_exact(self) -> bool:
        """Whether it is known, with no probe, to be as good as exact."""
        return False

    @abstractmethod
    def apply(self, descent: Array) -> Array:
        """Return ``M⁻¹ descent`` as a new array."""

    def energy_pair(self, descent: Array) -> Pair:
        """Return two vectors whose product is ``descentᵀ M⁻¹ descent``."""
        return descent, self.apply(descent)

    def project(self, z: Array) -> Array:
        """Return z without its part in B's null space, if a basis of that is at hand."""
        return z

    def null_space_error(self, z: Array, descent: Array, alpha: Array) -> Array:
        """Return a vector as long as a projected z's error may be where M⁻¹ cannot see it."""
        return self.space.zeros(*z.shape)

    def keep(self, targets: Host) -> Self:
        """Return the preconditioner of these columns alone."""
        return self

    @cached_property
    def _probes(self) -> Array:
        noise = np.random.default_rng(0).standard_normal((self.side.size, _PROBES))
        return self.space.asarray(noise)

    def scaled_condition(self, squares: Array) -> float:
        """Estimate ``‖M^-½ D‖_F``, where D² is the diagonal matrix of these squares."""
        scaled = self.space.xp.sqrt(squares)[:, None] * self._probes
        energies = self.space.to_host(self.space.dot(*self.energy_pair(scaled)))
        return float(abs(energies.mean()) ** 0.5)

    @cached_property
    def condition(self) -> Host:
        """About B's condition number, once its columns are scaled by their magnitudes."""
        return np.asarray(self.scaled_condition(self.side.magnitudes))

    @cached_property
    def inverse_norm(self) -> Host:
        """A high estimate of ``‖M⁻¹‖``, by the power method."""
        space, xp, v = self.space, self.space.xp, self._probes[:, :2]
        for _ in range(_POWER_STEPS):
            v = self.apply(space.ratio(v, xp.sqrt(space.dot(v, v))))
            peak = xp.max(xp.abs(v))  # Dividing by it keeps the squares in range.
            v = space.ratio(v, peak)
        estimate = float(peak * xp.sqrt(xp.max(space.dot(v, v))))
        # So few steps tend to fall short by up to this power of the order.
        return np.array(estimate * self.side.size**0.2)


#: Makes a preconditioner from a side, its columns' alphas, whether `is_exact` will be of use,
#: and a generator. It returns None if the factorisation breaks down.
Builder = Callable[[Side, Host, bool, np.random.Generator], Preconditioner | None]


def regularising_shift(side: Side) -> float:
    """Return a shift for a singular G, midway between its rounding errors and its diagonal."""
    return _REGULARISING * side.typical


def shifts_for_rounding(side: Side) -> list[Array]:
    """Return rising diagonals that may make up for rounding errors in a semidefinite G."""
    xp = side.space.xp
    norm = min(side.total, side.matrix.terms * float(xp.max(side.magnitudes)))
    # An even shift fits best, but it must not swamp a row that is in far smaller units.
    sizes = xp.clip(_FAR_SMALLER * side.magnitudes, None, norm)
    return [share * sizes for share in _ROUNDING_SHIFTS]
