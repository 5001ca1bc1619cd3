"""Count the arithmetic of matrix operations, which the size of their results does not show."""

from ..graph import Graph
from ..internals import aten

# Each element of the result is a sum along the last axis of the argument in this place.
_PRODUCTS = {aten.mm: 0, aten.bmm: 0, aten.mv: 0, aten.addmm: 1, aten.addmv: 1, aten.baddbmm: 1}
# These take about as long as a product of their square matrix with one of their result's shape.
_SOLVERS = {
    aten.linalg_cholesky_ex: 0,
    aten.linalg_solve_triangular: 0,
    aten.triangular_solve: 1,
    aten.cholesky_solve: 1,
    aten.cholesky_inverse: 0,
    aten.linalg_inv_ex: 0,
}
_MATRIX_ARGUMENTS = _PRODUCTS | _SOLVERS


def num_matrix_terms(graph: Graph) -> int:
    """Return about how many products the graph's matrix operations sum."""
    total = 0
    for node in graph.nodes:
        place = _MATRIX_ARGUMENTS.get(getattr(node.target, "overloadpacket", None))
        if place is None:
            continue
        value = node.value
        result = value[0] if isinstance(value, tuple | list) else value
        total += result.numel() * node.args[place].value.shape[-1]
    return total
