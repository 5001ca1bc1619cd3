"""Choose the path on which a function runs. Nothing else adds or removes a branch or its code.

It is traced at once, and put in lanes if they take its graph. Otherwise Inductor gets it, when the
work that callers have announced would repay that. Each step must first agree with plain calls.
"""

import warnings

import torch
from torch import Tensor

from ..allocator import large_blocks_returned
from ..exceptions import SlowPathWarning, first_line
from . import cost
from .audit import admission
from .audit.auditor import agrees_among
from .backends import Code, InductorCode, LanesCode, quick_backend_for
from .branches import Branch, BranchedFunction
from .capture.recording import Unrepeatable, Untraceable
from .inductor.direct import missing_compiler
from .lanes.assembly import Unsupported
from .lanes.library import NoKernels
from .paths import NO_LIMIT, Limit
from .trace import Trace

# Arbitrary. Each branch is run on the whole batch, so many would be slower than the loop.
_MAX_BRANCHES = 8
_TRACING = "tracing"
_ON_THE_LOOP_PATH = "is evaluated one point at a time, which is slow"
_TO_MEND = (
    "Install the package from a wheel, or install g++ or clang++ and then the package again. "
    "To do without, pass jit_compile=False"
)


class PathChooser:
    """Owns the path of one function.

    Args:
        limit: The fastest path allowed.
        is_eager: Whether Inductor is to be used however little work there is.
        may_warn: Whether a slow path may still be warned of. Each function warns only once.

    Attributes:
        seems_random: Whether tracing failed because two calls at one point may differ.
    """

    def __init__(
        self, function: BranchedFunction, limit: Limit, is_eager: bool, may_warn: bool
    ) -> None:
        self._function = function
        self._limit = limit
        self._is_eager = is_eager
        self.may_warn = may_warn
        self.seems_random = False
        self._may_trace = False
        self._may_try_inductor = False
        self._seconds_forgone = 0.0

    def trace_at(self, probes: Tensor, at_probes: tuple[Tensor, ...] | None = None) -> None:
        """Start afresh, and take the fastest path that costs nothing to try.

        `at_probes` are the outputs of plain calls at the probes, if the caller has just made them.
        """
        function = self._function
        function.forget_traces(probes)
        self.seems_random = False
        self._may_trace = True
        self._may_try_inductor = True
        self._enforce_limit()
        if self.add_branch(probes, at_probes) and not function.has_one_graph:
            function(probes)  # which traces the branches that the other probes take

    @large_blocks_returned()
    def add_branch(self, points: Tensor, expected: tuple[Tensor, ...] | None = None) -> bool:
        """Trace the branch that the first point takes, and return whether that worked.

        Only a first branch may be given the `expected` outputs at the points.
        """
        function = self._function
        if not (self._may_trace and len(points)):
            return False
        if function.branches:
            points = torch.cat([points[:1], function.probes])
        try:
            branch = self._trace(points[0])
            admission.check_constants(function, branch, points)
            if expected is None:
                expected = function.plain(points)
            admission.check_values(function, branch, points, expected)
        except Exception as error:
            # A point with no value says nothing against the other branches.
            if not (function.branches and function.plain.is_failure(error)):
                self._give_up_tracing(error)
            return False
        if not function.branches:
            function.refusals.withdraw(_TRACING)
        if self._limit.path == "compiled":
            self._try_lanes(branch, points, expected)
        function.branches.append(branch)
        return True

    def expect(self, num_calls: float, num_rows: int, fuses_leapfrog: bool = False) -> None:
        """Announce work, and compile once all the work announced would have repaid it.

        With `fuses_leapfrog`, the leapfrog update around each call would be compiled too.
        """
        function = self._function
        if self._is_eager:
            self.compile()
        elif function.path == "traced" and self._may_try_inductor:
            self._seconds_forgone += cost.seconds_saved_by_inductor(
                function, num_calls, num_rows, fuses_leapfrog
            )
            if self._seconds_forgone > cost.seconds_to_compile(function):
                self.compile()
            else:
                reason = "the work so far would not repay compiling"
                function.refusals.add(InductorCode.backend, reason)

    def compile_if_eager(self) -> None:
        if self._is_eager:
            self.compile()

    def compile(self) -> None:
        """Give Inductor a function that is only traced. If that fails, say why and carry on."""
        function = self._function
        if function.path != "traced" or not self._may_try_inductor:
            return
        self._may_try_inductor = False
        if not self.check_for_a_compiler(InductorCode.backend):
            return
        try:
            expected = function.plain(function.probes)
            self._give_code(function.branches[0], InductorCode, function.probes, expected)
        except Exception as error:
            function.refusals.add(InductorCode.backend, _reason_for(error))
            self.warn(
                f"runs uncompiled, because torch.compile failed ({first_line(error)}). "
                "To skip, pass jit_compile=False"
            )
        else:
            function.refusals.withdraw(InductorCode.backend)

    def check_for_a_compiler(self, way: str) -> bool:
        """Return whether Inductor has a compiler. If not, refuse that way to run, and warn."""
        name = missing_compiler(self._function.probes.device)
        if name is not None:
            reason = f"torch.compile needs the C++ compiler {name!r}, which was not found"
            self._function.refusals.add(way, reason)
            self.warn(
                f"runs without {way}, which would be faster, because {reason}. Install g++ or "
                "another, and name it in CXX if need be"
            )
        return name is None

    def audit_before_use(self, points: Tensor) -> None:
        """Give up the fast path, with a warning, if it is wrong among these points."""
        if self._function.path != "loop" and not agrees_among(self._function, points):
            reason = "it gives other values when traced than when called"
            self.limit_to(Limit("loop", reason))
            self.warn(f"{_ON_THE_LOOP_PATH}, because {reason}")

    def limit_to(self, limit: Limit) -> None:
        """Give up, for good, every path that is faster than the limit."""
        self._limit = limit
        self._enforce_limit()

    def suspend(self, reason: str) -> None:
        """Fall back on plain calls until the next `trace_at`."""
        self._may_trace = False
        self._function.branches = []
        self._function.refusals.add(_TRACING, reason)

    def take_over_from(self, other: "PathChooser") -> None:
        """Carry on the account of the same function in other coordinates."""
        self._is_eager = other._is_eager
        self._seconds_forgone = other._seconds_forgone

    def limit_for_brief_use(self) -> Limit:
        """Return the limit for a variant of the function that is too briefly used for Inductor."""
        function = self._function
        if function.is_in_lanes:
            return NO_LIMIT
        path = "loop" if function.path == "loop" else "traced"
        return Limit(path, "the function that it varies does")

    def warn(self, complaint: str) -> None:
        """Give the function's one `SlowPathWarning`, in which `complaint` follows its name."""
        if self.may_warn:
            self.may_warn = False
            plain = self._function.plain
            message = f"{plain.name} {complaint}. {plain.consequence_of(self._function.path)}"
            warnings.warn(message, SlowPathWarning, stacklevel=2)

    def _enforce_limit(self) -> None:
        path, reason = self._limit
        if path == "loop":
            self.suspend(reason)
        elif path == "traced":
            self._may_try_inductor = False
            for branch in self._function.branches:
                branch.code = None
            for code_type in (LanesCode, InductorCode):
                self._function.refusals.add(code_type.backend, reason)

    def _trace(self, point: Tensor) -> Branch:
        function = self._function
        if len(function.branches) == _MAX_BRANCHES:
            raise Untraceable("branches on latent values in too many ways (use torch.where)")
        with function.plain.scope(0), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the loop has shown the function's own already
            trace = Trace(function.plain.function, point, function.plain.live)
        function.epsilon = max(function.epsilon, trace.epsilon)
        return Branch(trace)

    def _try_lanes(self, branch: Branch, points: Tensor, expected: tuple[Tensor, ...]) -> None:
        """Give a new branch its code at once, if possible. Inductor takes the rest when it pays."""
        function = self._function
        code_type = quick_backend_for(branch.trace)
        way = code_type.backend
        if branch.trace.is_conditional:
            way += f" for branch {len(function.branches) + 1}"
        try:
            self._give_code(branch, code_type, points, expected)
        except Exception as error:
            function.refusals.add(way, _reason_for(error))
            if isinstance(error, NoKernels) and function.plain.is_potential:
                self.warn(f"runs uncompiled, which is slower, because {error}. {_TO_MEND}")
        else:
            function.refusals.withdraw(way)

    def _give_up_tracing(self, error: Exception) -> None:
        self._may_trace = False
        self.seems_random = isinstance(error, Unrepeatable)
        reason = f"it cannot be batched ({first_line(error)})"
        if isinstance(error, Untraceable):
            reason = f"it {error}"
        way = f"{_TRACING} for further branches" if self._function.branches else _TRACING
        self._function.refusals.add(way, reason)
        self.warn(f"{_ON_THE_LOOP_PATH}, because {reason}")

    def _give_code(
        self, branch: Branch, code_type: type[Code], points: Tensor, expected: tuple[Tensor, ...]
    ) -> None:
        """Compile the branch, or raise. No other thread sees the code until it has been checked."""
        candidate = Branch(branch.trace, code_type(branch.trace, points[0]))
        admission.check_values(self._function, candidate, points, expected)
        branch.code = candidate.code


def _reason_for(error: Exception) -> str:
    """Return why a back end failed, to complete "... because"."""
    if isinstance(error, Unsupported):
        return str(error)
    if isinstance(error, Untraceable):
        return "its compiled code gives other values than plain calls"
    return f"compiling failed ({first_line(error)})"
