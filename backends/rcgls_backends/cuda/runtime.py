"""Find out whether CUDA works, and compile and launch the kernels."""

from __future__ import annotations

from functools import cache
from importlib import resources
from itertools import product
from typing import Any

_VALUES, _INDICES, _FLAGS = ("float", "double"), ("int", "long long"), ("false", "true")
_C_NAMES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}


def _instances(name: str, *choices: tuple[str, ...]) -> list[str]:
    return [f"{name}<{', '.join(arguments)}>" for arguments in product(*choices)]


#: Every kernel that can be launched, by file.
KERNELS = {
    "sparse": [
        *_instances("sparse_product", _VALUES, _INDICES, _FLAGS),
        *_instances("sparse_expand", _VALUES, _INDICES),
        *_instances("sparse_place", _VALUES, _INDICES),
    ],
    "dense": _instances("dense_product", _VALUES, _FLAGS, _FLAGS),
    "steps": ["step_weigh", "step_cross", "step_conjugate", "step_advance"],
    "vectors": ["vector_dots", "vector_subtract"],
}
_BLOCK = 256
#: Vector kernels end in one atomic add a warp, so they use few blocks.
VECTOR_BLOCKS = 256
_INSTALL = 'install the extra for your driver, pip install ".[cuda12]" or ".[cuda13]"'


def source(file: str) -> str:
    """Return the text to compile for one of the `KERNELS` files."""
    folder = resources.files(__package__) / "kernels"
    return "\n".join((folder / f"{name}.cu").read_text() for name in ("common", file))


@cache
def _module(cupy: Any, file: str) -> Any:
    return cupy.RawModule(code=source(file), name_expressions=KERNELS[file])


class Kernel:
    """One instantiation, launched on the current device and stream."""

    def __init__(self, name: str, *arguments: Any) -> None:
        import cupy

        if arguments:
            names = (_FLAGS[a] if isinstance(a, bool) else _C_NAMES[a.name] for a in arguments)
            name = f"{name}<{', '.join(names)}>"
        file = next(file for file, names in KERNELS.items() if name in names)
        self._function = _module(cupy, file).get_function(name)

    def __call__(self, threads: int, *arguments: Any, targets: int = 1, most: int = 65535) -> None:
        """Launch about that many threads for each target; the kernels stride over the rest."""
        if threads:
            self._function((min(most, -(-threads // _BLOCK)), targets), (_BLOCK,), arguments)


def obstacle() -> str | None:
    """Return why CUDA cannot be used and what to do about it, or None if it works."""
    try:
        import cupy
    except ImportError:
        return f"CuPy is not installed or does not import; {_INSTALL}."
    try:
        # Counting devices is not enough: the driver, NVRTC and cuBLAS must all load.
        ones = cupy.ones((2, 2))
        if float((ones @ ones).sum()) == 8.0:
            return None
        fault = "a small product came out wrong"
    except Exception as error:  # Each missing library fails with its own class.
        fault = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return f"CuPy cannot use a GPU ({fault}); check nvidia-smi and {_INSTALL}."
