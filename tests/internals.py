"""Short ways to build the library's inner objects."""

from tests.helpers import normal_init
from torch_coupled_hmc import Settings
from torch_coupled_hmc.compiler import backends
from torch_coupled_hmc.compiler.lanes.assembly import Unsupported
from torch_coupled_hmc.compiler.steps import code, piece
from torch_coupled_hmc.kernels import ingredients_of
from torch_coupled_hmc.problem.problem import Problem


def problem_of(kernel, *args, **options):
    return Problem(ingredients_of(kernel, args=args, **options)[0])


def transition_of(kernel, dimension):
    potential = problem_of(kernel, init=normal_init(dimension)).potential
    _, request = ingredients_of(kernel)
    metric = {"metric": request.metric} if request.metric else {}
    settings = Settings(request.step_size, request.num_steps or 1, request.step_size, **metric)
    return settings.transition(request.algorithm, potential)


def refuse_lanes(*_):
    """Put it in place of `backends.LaneProgram`, to leave every graph to Inductor."""
    raise Unsupported("a test says so")


def stand_in_for_inductor(monkeypatch, change=lambda program: program.function):
    """Run what Inductor would get as `change` returns it. Return the list of such programs."""
    programs = []

    def compile_for_any_rows(program, *_):
        programs.append(program)
        return change(program)

    monkeypatch.setattr(backends, "LaneProgram", refuse_lanes)
    for module in (backends, code, piece):
        monkeypatch.setattr(module, "compile_for_any_rows", compile_for_any_rows)
    return programs
