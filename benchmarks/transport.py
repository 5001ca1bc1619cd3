"""Milliseconds for the transport problems of real Cox trajectories, against a loop over POT."""

import functools

import ot

from torch_coupled_hmc import UnbiasedMCMC, targets
from torch_coupled_hmc.couplings import exact_plan, maximal_plan, sinkhorn_plan
from torch_coupled_hmc.experiments import fixed_kernel

from .tools import print_header, print_row, seconds_per_call


class Recorder:
    def __init__(self):
        self.problems = []

    def plan(self, mu, nu, cost):
        self.problems.append((mu, nu, cost))
        return maximal_plan(mu, nu)


def loop_over_pot(*problems):
    return [ot.emd(*problem) for problem in zip(*problems)]


def main(options):
    cox = targets.CoxProcess().to(options.device)
    print_header("K", "Problems", "Coupled step", "POT", "Exact", "Ratio", "Sinkhorn")
    for size, count in ((11, 256), (17, 256), (33, 256), (65, 64), (129, 32), (257, 16)):
        recorder = Recorder()
        kernel = fixed_kernel(cox, recorder, min(0.28, 4.5 / (size - 1)), size - 1)
        run = {"init": cox.init, "max_steps": 8, "seed": 0, "disable_progbar": True}
        UnbiasedMCMC(kernel, count, **run).meeting_times()
        for step in (1, 8):
            problem = recorder.problems[step - 1]
            calls = [functools.partial(loop_over_pot, *(part.cpu().numpy() for part in problem))]
            calls += [functools.partial(solve, *problem) for solve in (exact_plan, sinkhorn_plan)]
            pot, exact, sinkhorn = (1000 * seconds_per_call(call) for call in calls)
            print_row(size, count, step, pot, exact, pot / exact, sinkhorn)
