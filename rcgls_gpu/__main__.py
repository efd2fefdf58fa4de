"""``python -m rcgls_gpu`` is the ``rcgls`` command."""

from .cli import _main

if __name__ == "__main__":
    raise SystemExit(_main())
