"""Walks over the syntax tree of a formula's expression."""

import ast
from collections.abc import Callable, Iterator
from typing import TypeAlias

# The nodes from the root of a tree down to one of them.
Path: TypeAlias = tuple[ast.AST, ...]

# Inside these, a name may be a local variable and no column.
LOCAL_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def parse(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def uses(
    node: ast.AST, name_of: Callable[[ast.expr], str | None], above: Path = ()
) -> Iterator[tuple[str, Path]]:
    """Yield each outermost node that has a name, as that name and the path to it."""
    name = name_of(node) if isinstance(node, ast.expr) else None
    if name is not None:
        yield name, (*above, node)
        return
    for child in ast.iter_child_nodes(node):
        yield from uses(child, name_of, (*above, node))


def variable_name(node: ast.AST, value_of: Callable[[str], object]) -> str | None:
    """Return the name in ``name`` or ``Q("name")``, or in ``Q(holder)`` by the holder's value."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
        case ast.Call(ast.Name("Q"), [ast.Name(holder)]):
            held = value_of(holder)
            return held if isinstance(held, str) else None
    return None


def parts(node: ast.AST) -> Iterator[ast.expr]:
    """Yield the expressions just below a node, but for those in a scope of their own."""
    if isinstance(node, LOCAL_SCOPES):
        return
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.expr):
            yield child
        else:
            yield from parts(child)


def substituted(tree: ast.expr, substitute: Callable[[ast.expr], ast.expr | None]) -> ast.expr:
    """Return a copy of a tree in which the outermost nodes that have a substitute are replaced.

    The nodes keep their places in the source, by which patsy's dotted calls find their state.
    """

    def copied(part: object) -> object:
        if isinstance(part, list):
            return [copied(item) for item in part]
        if not isinstance(part, ast.AST) or isinstance(part, LOCAL_SCOPES):
            return part
        twin: ast.AST | None = substitute(part) if isinstance(part, ast.expr) else None
        if twin is None:
            twin = type(part)(**{name: copied(value) for name, value in ast.iter_fields(part)})
        return ast.copy_location(twin, part)

    result = copied(tree)
    assert isinstance(result, ast.expr)
    return ast.fix_missing_locations(result)


def outermost_function(code: str) -> str | None:
    """Return the name that code calls last, unless it is no call or uses that name twice."""
    match parse(code):
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name(name), "transform"), [_, *_]):
            return name if code.count(f"{name}(") <= 1 else None
    return None


def lists_levels(code: str) -> bool:
    """Tell whether code is ``C(g, levels=...)``."""
    match parse(code):
        case ast.Call(ast.Name("C"), arguments, keywords):
            return len(arguments) > 2 or any(keyword.arg == "levels" for keyword in keywords)
    return False


def categorised(code: str) -> str:
    """Return the variable of a categorical factor, without any ``C()`` or ``Q()`` around it."""
    try:
        tree = parse(code)
    except SyntaxError:  # formulaic's code for a column is its name, however that is spelled
        return code
    match tree:
        case ast.Call(ast.Name("C"), [argument, *_]):
            tree = argument
    return variable_name(tree, str) or ast.unparse(tree)
