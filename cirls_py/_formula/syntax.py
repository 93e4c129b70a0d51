"""The one walk over the syntax tree of a formula's expression."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

Path = tuple[Any, ...]


def uses(
    node: ast.AST, name_of: Callable[[Any], str | None], above: Path = ()
) -> Iterator[tuple[str, Path]]:
    """Yield each outermost node that has a name, as that name and the nodes from the root to it."""
    if isinstance(node, ast.expr) and (name := name_of(node)) is not None:
        yield name, (*above, node)
    else:
        for child in ast.iter_child_nodes(node):
            yield from uses(child, name_of, (*above, node))
