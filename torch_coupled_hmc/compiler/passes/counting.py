"""Count what the sizes of a graph's results do not show: matrix arithmetic, and peak memory."""

from ...trees import tensors
from ..graph import Graph, Node
from ..internals import aten, is_view

# Each element of the result is a sum along the last axis of the argument in this place.
PRODUCTS = {aten.mm: 0, aten.bmm: 0, aten.mv: 0, aten.addmm: 1, aten.addmv: 1, aten.baddbmm: 1}
# These take about as long as a product of their square matrix with one of their result's shape.
_SOLVERS = {
    aten.linalg_cholesky_ex: 0,
    aten.linalg_solve_triangular: 0,
    aten.triangular_solve: 1,
    aten.cholesky_solve: 1,
    aten.cholesky_inverse: 0,
    aten.linalg_inv_ex: 0,
}
MATRIX_OPERATORS = PRODUCTS | _SOLVERS


def num_matrix_terms(graph: Graph) -> int:
    """Return about how many products the graph's matrix operations sum."""
    total = 0
    for node in graph.nodes:
        place = MATRIX_OPERATORS.get(getattr(node.target, "overloadpacket", None))
        if place is None:
            continue
        value = node.value
        result = value[0] if isinstance(value, tuple | list) else value
        total += result.numel() * node.args[place].value.shape[-1]
    return total


def most_elements_alive(graph: Graph) -> int:
    """Return about the most numbers that the graph's values hold at one time."""

    def size_of(node: Node) -> int:
        if node.is_constant:
            return 0
        return sum(each.numel() for each in tensors(node.value) if not is_view(each))

    alive = sum(node.value.numel() for node in graph.inputs)
    most = alive
    for node, finished in graph.with_last_uses():
        alive += size_of(node)
        most = max(most, alive)
        alive -= sum(map(size_of, finished))
    return max(1, most)
