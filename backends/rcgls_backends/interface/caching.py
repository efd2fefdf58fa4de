"""`functools.cached_property` as it is from Python 3.12 on.

In 3.11 all instances share one lock. Solves in several threads would take turns to form their Gram
matrices, and a process forked meanwhile would wait for that lock for ever.
"""

# ruff: noqa: TID251

from __future__ import annotations

import functools
import sys
from typing import TYPE_CHECKING

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
