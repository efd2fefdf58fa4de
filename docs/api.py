"""Write api.md from the docstrings: ``python -m docs.api``."""

from __future__ import annotations

import inspect
import textwrap
from pathlib import Path

import rcgls_gpu
from rcgls_gpu import datasets, estimators, plots

_HEAD = """# API reference

Made from the docstrings by `python -m docs.api`; the tests run their examples. Only these names
and the command line are public. `rcgls_backends`, and any name that starts with an underscore,
may change.
"""


def render() -> str:
    """Return the page."""
    parts = [_HEAD]
    for module in (rcgls_gpu, estimators, plots, datasets):
        parts.append(f"## {module.__name__}\n")
        for name in sorted(module.__all__, key=str.islower, reverse=True):
            thing = getattr(module, name)
            text = inspect.cleandoc(thing.__doc__)
            if inspect.isfunction(thing) or module is estimators:
                bare = [
                    p.replace(annotation=p.empty)
                    for p in inspect.signature(thing).parameters.values()
                ]
                call = textwrap.fill(
                    f"{name}{inspect.Signature(bare)}", 96, subsequent_indent="    "
                )
                text = f"{call}\n\n{text}"
            if thing is rcgls_gpu.Sketch:
                text += f"\n\ndraw(size, block_size, rng)\n\n{inspect.getdoc(thing.draw)}"
            parts.append(f"### {name}\n\n```text\n{text}\n```\n")
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(render(), encoding="utf-8")
