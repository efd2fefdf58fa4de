"""Decide whether a solve's gradient is wanted and can be had, and join it to PyTorch's graph."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from rcgls_backends.dispatch import is_sparse_tensor
from rcgls_backends.interface.arrays import is_sparse, library, to_host

from .._problems.inputs import is_complex, numeric_array

#: Maps the inputs, the outputs, the outputs' gradients and whether each input needs one, all in
#: float64 on the matrix's device, to the inputs' gradients.
Rule = Callable[[Sequence[Any], Sequence[Any], Sequence[Any], Sequence[bool]], Sequence[Any]]


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "requires_grad") and library(value) == "torch"


def needs_gradient(value: Any) -> bool:
    """Tell whether this is a PyTorch tensor whose gradient is being recorded."""
    if getattr(value, "requires_grad", None) is not True:
        return False
    import torch

    return bool(torch.is_grad_enabled())


def detached(value: Any) -> Any:
    return value.detach() if _is_tensor(value) else value


def is_recorded(
    name: str, matrix: Any, b: Any, others: Sequence[Any], positive: bool, stacklevel: int
) -> bool:
    """Tell whether to record a solve with the matrix of that name. Warn if a gradient is cut."""
    tensors = [value for value in (matrix, b, *others) if _is_tensor(value)]
    if not tensors:
        return False
    from torch.autograd import forward_ad

    if any(forward_ad.unpack_dual(t).tangent is not None for t in tensors):
        obstacle = "forward-mode differentiation is not supported; use backward()"
    elif not any(map(needs_gradient, tensors)):
        return False
    elif not _is_tensor(matrix) or is_sparse_tensor(matrix):
        obstacle = f"{name} is not a dense PyTorch tensor; make it one"
    elif any(map(is_sparse_tensor, tensors)):
        obstacle = "an argument is a sparse tensor; make it dense"
    elif is_complex(matrix) or is_complex(b if _is_tensor(b) else numeric_array("b", b)):
        obstacle = "the problem is complex; solve for the real and imaginary parts as real unknowns"
    elif positive:
        obstacle = "positive=True is not differentiated; drop it"
    else:
        return True
    message = f"The answer passes no gradient back, since {obstacle}, or detach the arguments."
    warnings.warn(message, UserWarning, stacklevel=stacklevel + 1)
    return False


def attach(rule: Rule, inputs: Mapping[str, Any], outputs: Sequence[Any]) -> Sequence[Any]:
    """Return the outputs as tensors that depend on the inputs, the first of which is the matrix."""
    import torch

    matrix = next(iter(inputs.values()))

    def tensor(name: str, value: Any) -> Any:
        if value is None or _is_tensor(value):
            return value
        values = numeric_array(name, value)
        values = to_host(values.toarray() if is_sparse(values) else values)
        return torch.tensor(values.astype(float), dtype=_working_type(matrix), device=matrix.device)

    like = outputs[0]
    outputs = [torch.as_tensor(value, dtype=like.dtype, device=like.device) for value in outputs]
    tensors = [tensor(name, value) for name, value in inputs.items()]
    attached: Sequence[Any] = _function().apply(rule, outputs, *tensors)
    return attached


def _working_type(matrix: Any) -> Any:
    import torch

    # Apple's GPUs have no float64.
    return torch.float32 if matrix.device.type == "mps" else torch.float64


@cache
def _function() -> Any:
    import torch

    class Solve(torch.autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(context: Any, rule: Rule, outputs: Sequence[Any], *inputs: Any) -> Any:
            context.rule, context.count = rule, len(inputs)
            context.save_for_backward(*inputs, *outputs)
            return tuple(outputs)

        @staticmethod
        def backward(context: Any, *gradients: Any) -> Any:
            if torch.is_grad_enabled():
                warnings.warn(
                    "A solve has first derivatives only, so create_graph=True treats its gradient "
                    "as a constant; use torch.linalg.solve for higher derivatives.",
                    UserWarning,
                    stacklevel=1,
                )
            saved, count = context.saved_tensors, context.count
            device, dtype = saved[0].device, _working_type(saved[0])
            wanted = context.needs_input_grad[2:]

            def widened(tensors: Sequence[Any]) -> list[Any]:
                return [None if t is None else t.detach().to(device, dtype) for t in tensors]

            found = context.rule(*map(widened, (saved[:count], saved[count:], gradients)), wanted)
            narrowed = [
                gradient.sum_to_size(given.shape).to(given) if is_wanted else None
                for gradient, given, is_wanted in zip(found, saved, wanted, strict=False)
            ]
            return None, None, *narrowed

    return Solve
