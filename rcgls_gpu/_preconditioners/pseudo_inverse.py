"""A factor of ``M = G + shift I``, made into about the pseudo-inverse of a singular G."""

from __future__ import annotations

from rcgls_backends.interface.arrays import Array

from .base import Preconditioner

_MOST_FILTERINGS = 12
#: Filtering ends once it keeps this share of a vector's squares, or leaves a negligible one.
_SETTLED, _NEGLIGIBLE = 0.8, 1e-24


class PseudoInverse(Preconditioner):
    """``M⁻¹GM⁻¹``. Unlike M⁻¹, it does not blow up rounding errors that fall in the null space."""

    nearly_exact = is_singular = may_stray = True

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

    def null_part(self, v: Array, scale: Array) -> Array:
        """Return v's part in the null space, or more. Parts far below `scale` do not matter."""
        dot = self.space.dot
        negligible = _NEGLIGIBLE * dot(scale, scale)
        for _ in range(_MOST_FILTERINGS):
            before, v = dot(v, v), self._filter(v)
            after = dot(v, v)
            if bool(self.space.xp.all((after > _SETTLED * before) | (after <= negligible))):
                break
        return v

    def null_space_error(self, z: Array, descent: Array, alpha: Array) -> Array:
        # The product with G itself keeps the factor's own errors out of the measure.
        error = self.null_part(z - self.side.product(self.apply(z)), z)
        if bool(self.space.xp.any(alpha > 0)):
            # Along a vector that is only nearly null, the answer is the descent over alpha.
            missed = self.null_part(self.space.ratio(descent, alpha), z)
            error = self.space.xp.abs(error) + self.space.xp.abs(missed)
        return 2.0 * error
