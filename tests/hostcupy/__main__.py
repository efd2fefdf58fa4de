"""Run a module or a script with CuPy on the host: python -m tests.hostcupy NAME [arguments]."""

import runpy
import sys

from . import install

sys.argv = sys.argv[1:]
if not sys.argv or sys.argv[0].startswith("-"):
    sys.exit(__doc__)
install()
if sys.argv[0].endswith(".py"):
    runpy.run_path(sys.argv[0], run_name="__main__")
else:
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
