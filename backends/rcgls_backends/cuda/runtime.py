"""Compile and launch the kernels."""

from __future__ import annotations

from functools import cache
from importlib import resources
from itertools import product
from typing import Any

_VALUES, _INDICES, _FLAGS = ("float", "double"), ("int", "long long"), ("false", "true")
_C_NAMES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}

#: The float type of block steps, and whether they have momentum.
_STEP_KINDS = ("float, false", "double, false", "double, true")


def _instances(name: str, *choices: tuple[str, ...]) -> list[str]:
    return [f"{name}<{', '.join(arguments)}>" for arguments in product(*choices)]


#: Every kernel that can be launched, by file.
KERNELS = {
    "sparse": [
        "count_pieces",
        "list_pieces",
        *_instances("count_indices", _INDICES),
        *_instances("check_indices", _INDICES),
        *_instances("sparse_gather", _VALUES, _INDICES, _FLAGS),
        *_instances("sparse_scatter", _VALUES, _INDICES, _FLAGS),
        *_instances("sparse_outer", _VALUES, _INDICES),
        *_instances("sparse_expand", _VALUES, _INDICES),
        *_instances("sparse_copy", _VALUES, _INDICES),
        *_instances("sparse_transpose", _VALUES, _INDICES),
    ],
    "sparse_steps": [
        "steps_advance",
        "steps_restamp",
        *_instances("steps_begin", _STEP_KINDS),
        *_instances("steps_long_products", ("float",), _INDICES, _STEP_KINDS),
        *_instances("steps_long_products", ("double",), _INDICES, ("double",), _FLAGS),
        *_instances("steps_propose", ("float",), _INDICES, _STEP_KINDS),
        *_instances("steps_propose", ("double",), _INDICES, ("double",), _FLAGS),
        *_instances("steps_apply", _INDICES, _STEP_KINDS),
        *_instances("steps_finish", _STEP_KINDS),
    ],
    "draws": ["draw_distinct"],
    "dense": [*_instances("dense_product", _VALUES, _FLAGS, _FLAGS, ("1", "8")), "dense_tiled"],
    "steps": ["step_propose", "step_cross", "step_conjugate", "step_advance"],
    "sweep": [
        *_instances("sweep_propose", _VALUES),
        *_instances("sweep_measure", _VALUES),
        *_instances("sweep_apply", _VALUES),
        "sweep_finish",
    ],
    "search": [
        f"search_{name}" for name in ("along", "deflate", "excess", "propose", "conjugate", "move")
    ],
    "vectors": [
        *_instances("vector_dots", _VALUES),
        *_instances("vector_wide_dots", _VALUES),
        "vector_subtract",
        "vector_concat",
    ],
}
_FILES = {name: file for file, names in KERNELS.items() for name in names}
WARP, BLOCK = 32, 256
#: The most blocks along a grid's second dimension. The first allows more than are of any use.
_GRID = 65535
#: Vector kernels end in one atomic add a warp, so they use few blocks.
VECTOR_BLOCKS = 256
#: The arrays that one launch of `vectors.cu` takes.
BATCH = 8


def source(file: str) -> str:
    """Return the text to compile for one of the `KERNELS` files."""
    folder = resources.files(__package__) / "kernels"
    return "\n".join((folder / f"{name}.cu").read_text() for name in ("common", "pieces", file))


@cache
def _module(file: str) -> Any:
    import cupy

    return cupy.RawModule(code=source(file), name_expressions=KERNELS[file])


@cache
def _function(name: str, arguments: tuple[Any, ...], device: int) -> Any:
    if arguments:
        words = (_C_NAMES.get(str(a), str(a).lower()) for a in arguments)
        name = f"{name}<{', '.join(words)}>"
    return _module(_FILES[name]).get_function(name)


class Kernel:
    """One instantiation, launched on the current device and stream."""

    def __init__(self, name: str, *arguments: Any) -> None:
        import cupy

        self.function = _function(name, arguments, cupy.cuda.runtime.getDevice())

    def __call__(
        self, threads: int, *arguments: Any, targets: int = 1, most: int = _GRID, shared: int = 0
    ) -> None:
        """Launch about that many threads for each target; the kernels stride over the rest.

        There are at `most` that many blocks a target, each with `shared` bytes of dynamic memory.
        """
        if threads:
            grid = min(most, _GRID, -(-threads // BLOCK)), min(targets, _GRID)
            self.function(grid, (BLOCK,), arguments, shared_mem=shared)
