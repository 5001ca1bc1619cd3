"""The one model of what work costs, in seconds.

It reads no clock, so that one seed gives one result. Its figures are rough ones for a two-core x86
machine. They steer audits, compiling and the pilot's effort, so a change alters seeded results.
"""

import math

from .branches import BranchedFunction
from .scratch import scratch_bytes

# A plain call, and what each of its operations and each number that they write add.
_PLAIN_CALL = 3e-4
_PLAIN_OPERATION = 6e-6
_PLAIN_ELEMENT = 2e-9
# A call on a batch. Compiling takes away the cost of each operation.
_BATCHED_CALL = 4e-5
_TRACED_OPERATION = 4e-6
_TRACED_ELEMENT = 4e-10
# Lanes, for each unit of a program's `work`; and the least that they were measured to take for
# each element of a graph, over the test models.
_LANE_WORK = 5e-11
_LEAST_LANE_ELEMENT = 1e-10
# On any path: each product that a matrix operation sums. In lanes: each operation, for one row.
_MATRIX_TERM = 3e-11
_LANE_OPERATION = 3e-10
# Arbitrary, and never measured. An accelerator's batch is seldom full, and it waits for Python to
# launch each operation.
_ACCELERATOR_SPEEDUP = 100
_ACCELERATOR_OPERATION = 1e-5

# Inductor from cold: for a model and each of its operations, and for the rest of a transition.
_COMPILING_A_MODEL = 18.0
_COMPILING_AN_OPERATION = 0.04
_COMPILING_A_TRANSITION = 25.0
# Lanes: for the rest of a transition, and for each number of one chain's trajectory.
_LOWERING_A_TRANSITION = 0.06
_LOWERING_A_TRAJECTORY_ELEMENT = 1e-6
# What compiling the rest of a transition saves: operations, and time on each trajectory's numbers.
_TRANSITION_OPERATIONS = 200
_SAVING_PER_TRAJECTORY_ELEMENT = 1.5e-9

# The operations of a leapfrog update. About half of them write a whole point.
_LEAPFROG_OPERATIONS = 12
# The numbers written for each coordinate: by a leapfrog step with the choice of a point, and by
# the running sums of h.
_STEPPING_ELEMENTS = 10
_SUMMING_ELEMENTS = 4
# What Python's own work in a leapfrog step comes to, in numbers for each row of a usual shard.
_OVERHEAD_ELEMENTS = 500
# The numbers that one check of a function may write, which takes its graph about half a second.
_CHECK_ELEMENTS = 2**27
# The rows that eight threads have in lanes at once.
_ROWS_IN_LANES = 64


def elements_per_row(function: BranchedFunction) -> float:
    """Return the numbers that one more row makes all branches write; inf on the loop path."""
    if not function.branches:
        return math.inf
    return sum(branch.trace.elements_per_row for branch in function.branches)


def num_operations(function: BranchedFunction) -> int:
    """Return the number of operations in the graphs of all branches; 0 on the loop path."""
    return sum(branch.trace.num_operations for branch in function.branches)


def rows_for_a_check(function: BranchedFunction) -> int:
    """Return the most rows that one check should evaluate; 0 on the loop path."""
    return int(_CHECK_ELEMENTS / max(1, elements_per_row(function)))


def usual_scratch_bytes(function: BranchedFunction) -> int:
    """Return the memory that evaluating it takes unless that is limited, on any path or machine."""
    traces = [branch.trace for branch in function.branches]
    sizes = [trace.bytes_per_row * max(trace.usual_rows, _ROWS_IN_LANES) for trace in traces]
    return max(sizes, default=0)


def seconds_of_work(function: BranchedFunction, num_calls: float, num_rows: float) -> float:
    """Return about the least time of so many calls on its path, with so many rows in all."""
    if not function.branches:
        return num_rows * _PLAIN_CALL
    branch = function.branches[0]
    if branch.lanes is not None:
        return num_calls * _BATCHED_CALL + num_rows * branch.lanes.work * _LANE_WORK
    per_call = _BATCHED_CALL
    if branch.code is None or branch.is_staged:
        per_call += branch.trace.num_operations * _TRACED_OPERATION
    trace = branch.trace
    per_row = trace.elements_per_row * _TRACED_ELEMENT + trace.terms_per_row * _MATRIX_TERM
    return num_calls * per_call + num_rows * per_row


def seconds_per_row(function: BranchedFunction) -> float:
    """Return the time of one more row, on its path and its device."""
    return seconds_of_work(function, 0, 1) / _speedup(function)


def graph_seconds_per_row(function: BranchedFunction) -> float:
    """Return the least time of one more row from the graph alone, whatever its back end.

    The loop path has no graph, and gets the time of a plain call.
    """
    if not function.branches:
        return _PLAIN_CALL
    trace = function.branches[0].trace
    seconds = (
        trace.elements_per_row * _LEAST_LANE_ELEMENT
        + trace.terms_per_row * _MATRIX_TERM
        + trace.num_operations * _LANE_OPERATION
    )
    return seconds / _speedup(function)


def seconds_per_plain_call(function: BranchedFunction) -> float:
    """Return the time of one plain call of a function that has been traced."""
    trace = function.branches[0].trace
    work = trace.num_plain_operations * _PLAIN_OPERATION + trace.elements_per_row * _PLAIN_ELEMENT
    return _PLAIN_CALL + work + trace.terms_per_row * _MATRIX_TERM


def seconds_to_compile(function: BranchedFunction) -> float:
    """Return Inductor's time for a function that has been traced."""
    num_operations = function.branches[0].trace.num_operations
    return _COMPILING_A_MODEL + num_operations * _COMPILING_AN_OPERATION


def seconds_saved_by_inductor(
    function: BranchedFunction, num_calls: float, num_rows: int, fuses_leapfrog: bool
) -> float:
    """Return what compiling a traced function would save, on calls with so many rows each."""
    trace = function.branches[0].trace
    operations = trace.num_operations
    elements: float = trace.elements_per_row
    if fuses_leapfrog:
        operations += _LEAPFROG_OPERATIONS
        elements += _LEAPFROG_OPERATIONS * function.probes.shape[1] / 2
    on_elements = elements * num_rows * _TRACED_ELEMENT / _speedup(function)
    return num_calls * (operations * _seconds_per_operation(function) + on_elements)


def compiling_transitions_pays(
    potential: BranchedFunction, num_calls: int, num_rows: int, trajectory_elements: int
) -> bool:
    """Return whether so many transitions, of so many rows each, would repay compiling them whole.

    `trajectory_elements` counts the numbers in the trajectory of one row.
    """
    on_elements = num_rows * trajectory_elements * _SAVING_PER_TRAJECTORY_ELEMENT
    saving = _TRANSITION_OPERATIONS * _seconds_per_operation(potential)
    saving += on_elements / _speedup(potential)
    price = _COMPILING_A_TRANSITION
    if potential.is_in_lanes:
        price = _LOWERING_A_TRANSITION + trajectory_elements * _LOWERING_A_TRAJECTORY_ELEMENT
    return num_calls * saving > price


def most_rows_at_once(function: BranchedFunction) -> int:
    """Return the rows that its graph could take in one piece, within the scratch memory."""
    return scratch_bytes() // function.branches[0].trace.bytes_per_row


def dwarfs_a_transition(potential: BranchedFunction) -> bool:
    """Return whether a gradient costs over twice the rest of a leapfrog step."""
    rest = _STEPPING_ELEMENTS * potential.probes.shape[1] + _OVERHEAD_ELEMENTS
    return elements_per_row(potential) > 2 * rest


def averaging_doubles_the_cost(h: BranchedFunction, size: int, potential: BranchedFunction) -> bool:
    """Return whether summing an h of this size costs more than a leapfrog step."""
    if not h.branches:
        return True
    averaging = elements_per_row(h) + _SUMMING_ELEMENTS * size
    stepping = elements_per_row(potential) + _STEPPING_ELEMENTS * potential.probes.shape[1]
    return averaging > stepping + _OVERHEAD_ELEMENTS


def _seconds_per_operation(function: BranchedFunction) -> float:
    return _TRACED_OPERATION if function.probes.is_cpu else _ACCELERATOR_OPERATION


def _speedup(function: BranchedFunction) -> int:
    return 1 if function.probes.is_cpu or not function.branches else _ACCELERATOR_SPEEDUP
