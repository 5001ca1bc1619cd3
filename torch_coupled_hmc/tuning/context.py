"""What all stages of one pilot share."""

from ..potentials.chart import Chart
from ..problem.problem import Problem
from ..progress import Progress
from ..randomness import Stream
from . import thresholds
from .budget import effort_for, pairs_that_fit
from .options import KernelOptions
from .records import Goal
from .settings import Settings


class PilotContext:
    """Only its generator, its count of gradients and its auditor change from stage to stage.

    Attributes:
        budget: The gradients that it may spend on choosing settings.
        auditor: It must see every state that the chains reach, in the chart that it `follow`s.
    """

    def __init__(
        self, problem: Problem, options: KernelOptions, goal: Goal, progress: Progress
    ) -> None:
        self.problem = problem
        self.options = options
        self.goal = goal
        self.effort = effort_for(problem, goal)
        self.progress = progress
        self.generator = problem.generator(Stream.PILOT)
        self.budget = self.effort.num_chains * self.effort.gradients_per_chain
        self._gradients_before = problem.num_gradients
        self._chart = problem.own_chart
        self.auditor = self._chart.new_auditor(is_brief=problem.is_reused)

    @property
    def fraction_spent(self) -> float:
        """Of the budget. It can pass 1."""
        return (self.problem.num_gradients - self._gradients_before) / self.budget

    def follow(self, chart: Chart) -> Chart:
        """Audit chains in this chart from now on, and return it. Any other is checked first."""
        if chart is not self._chart:
            self.auditor.check()
            self._chart = chart
            self.auditor = chart.new_auditor(is_brief=self.problem.is_reused)
        return chart

    def pairs_that_fit(self, settings: Settings, count: int) -> int:
        """Return how many of `count` pairs the pilot's memory holds, under these settings."""
        move = self.options.algorithm.move
        num_points = move.points_held(settings.steps_of(move))
        return pairs_that_fit(
            count, num_points, self.problem.probes, thresholds.MIN_PAIRS_IN_MEMORY
        )
