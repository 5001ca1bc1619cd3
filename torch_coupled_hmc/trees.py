"""Values nested in tuples, lists, dicts and records."""

import copy
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from typing import Any

from torch import Tensor

# By exact type, since a subclass may not be rebuilt from its items.
_SEQUENCES = {tuple, list, deque}
_MAPPINGS = {dict, OrderedDict, defaultdict}


def _is_sequence(tree: object) -> bool:
    if type(tree) in _SEQUENCES:
        return True
    # Named tuples have this attribute, and so do the records that torch's functions return.
    return isinstance(tree, tuple) and hasattr(tree, "__match_args__")


def leaves(tree: Any) -> list[Any]:
    """Return all values in the tree that are not containers, in order."""
    if type(tree) in _MAPPINGS:
        tree = tree.values()
    elif not _is_sequence(tree):
        return [tree]
    return [leaf for branch in tree for leaf in leaves(branch)]


def tensors(tree: Any) -> list[Tensor]:
    """Return the leaves that are tensors."""
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Return a tree of the same structure, with `function` applied to each leaf."""
    if type(tree) in _MAPPINGS:
        mapped = copy.copy(tree)
        mapped.update({key: map_leaves(function, branch) for key, branch in tree.items()})
        return mapped
    if not _is_sequence(tree):
        return function(tree)
    rebuild = getattr(tree, "_make", type(tree))  # a named tuple takes a list only through _make
    return rebuild([map_leaves(function, branch) for branch in tree])


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """Return a tree of the same structure, with `function` applied to each tensor."""
    return map_leaves(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, tree)
