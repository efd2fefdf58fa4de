"""The stand-in's arrays, and the ledger of what they would ask of a device."""

import operator
import threading
from collections import Counter

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


class Ledger:
    def __init__(self):
        self.lock = threading.Lock()
        #: Every (module, name, keywords) used, to be looked up in the real CuPy.
        self.names = set()
        self.reset()

    def reset(self):
        #: launches (ours), calls (CuPy's own), allocations, waits, uploads, and bytes up and down.
        self.counts = Counter()
        self.kernels = set()
        self.largest, self.limit = 0, np.inf
        self.device, self._outer = 0, []


ledger = Ledger()


class Device:
    attributes = {"MultiProcessorCount": 108}
    compute_capability, mem_info = "80", (0, 0)

    def __init__(self, id=None):
        self.id = ledger.device if id is None else id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        ledger._outer.append(ledger.device)
        ledger.device = self.id

    def __exit__(self, *_):
        ledger.device = ledger._outer.pop()

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


def unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != ledger.device:
            raise ValueError("The device where the array resides is not the current device")
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, (list, tuple)):
        return type(value)(map(unwrap, value))
    return value


def wrap(value, inputs=()):
    if isinstance(value, tuple):
        return tuple(wrap(part) for part in value)
    if not isinstance(value, (np.ndarray, np.generic)):
        return value
    value = np.asarray(value)
    if not any(isinstance(x, np.ndarray) and np.may_share_memory(value, x) for x in inputs):
        if value.nbytes > ledger.limit:
            raise OutOfMemoryError(f"Out of memory allocating {value.nbytes:,} bytes")
        ledger.counts.update(allocations=1, calls=1)
        ledger.largest = max(ledger.largest, value.nbytes)
    return ndarray(value, Device())


def on_device(function, waits=0):
    """Return a NumPy function that takes and gives only device arrays."""

    def call(*arguments, **keywords):
        arguments = unwrap(arguments)
        ledger.counts["waits"] += waits
        return wrap(function(*arguments, **{k: unwrap(v) for k, v in keywords.items()}), arguments)

    return call


def _matmul(a, b):
    assert a.dtype == b.dtype, "CuPy would cast a whole operand at each product"
    return a @ b


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None

    def __init__(self, host, device):
        self.host, self.device = host, device

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size", "strides", "itemsize", "flags", "nbytes"):
            ledger.names.add(("cupy.ndarray", name, ()))
            return getattr(self.host, name)
        if name in ("astype", "any", "min", "max", "sum"):
            ledger.names.add(("cupy.ndarray", name, ()))
            return lambda *a, **k: on_device(getattr(np.ndarray, name))(self, *a, **k)
        raise AttributeError(name)

    @property
    def T(self):
        return ndarray(self.host.T, self.device)

    def get(self):
        ledger.counts.update(waits=1, bytes_down=self.host.nbytes)
        return self.host.copy()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self.host)

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        assert not any(isinstance(p, (ndarray, np.ndarray, list)) for p in parts), "use take"
        return ndarray(self.host[key if ... in parts else (*parts, ...)], self.device)

    def __setitem__(self, key, value):
        ledger.counts["calls"] += 1
        unwrap(self)[key] = unwrap(value)

    __matmul__ = on_device(_matmul)
    __neg__, __invert__ = on_device(operator.neg), on_device(operator.invert)


for _name in "add sub mul truediv floordiv mod pow and or lt le gt ge eq ne".split():  # noqa: SIM905
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", on_device(_function))
    setattr(ndarray, f"__r{_name}__", on_device(lambda a, b, f=_function: f(b, a)))
for _name in ("iadd", "isub", "imul"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(operator, _name)))
