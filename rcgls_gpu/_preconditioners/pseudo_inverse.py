"""A factor of ``M = G + shift I``, made into about the pseudo-inverse of a singular G."""

from __future__ import annotations

from rcgls_backends.interface.arrays import Array

from .base import Preconditioner

_MOST_FILTERINGS = 12


class PseudoInverse(Preconditioner):
    """``M⁻¹GM⁻¹``. Unlike M⁻¹, it does not blow up rounding errors that fall in the null space."""

    nearly_exact = is_singular = True

    def __init__(self, factor: Preconditioner) -> None:
        super().__init__(factor.side)
        self.factor, self.shift = factor, factor.shift
        self.kind, self.name = factor.kind, factor.name

    def _filter(self, v: Array) -> Array:
        """Keep v's part in the null space, and shrink the rest."""
        return self.shift * self.factor.apply(v)

    def apply(self, descent: Array) -> Array:
        solved = self.factor.apply(descent)
        return solved - self._filter(solved)

    def null_space_error(self, z: Array) -> Array:
        # The product with G itself keeps the factor's own errors out of the measure.
        rest, dot = z - self.side.product(self.apply(z)), self.space.dot
        for _ in range(_MOST_FILTERINGS):
            before, rest = dot(rest, rest), self._filter(rest)
            after = dot(rest, rest)
            if bool(self.space.xp.all((after > 0.8 * before) | (after <= 1e-24 * dot(z, z)))):
                break
        return 2.0 * rest
