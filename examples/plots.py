"""The four plots of a result, for the banana started from the unit square."""

from common import command_line, write_figure
from matplotlib import pyplot

from torch_coupled_hmc import CoupledMultinomialHMC, UnbiasedMCMC, targets


def main(options):
    banana = targets.Banana().to(options.device)
    kernel = CoupledMultinomialHMC(potential_fn=banana)
    result = UnbiasedMCMC(kernel, 64 if options.quick else 1024, init=banana.init, seed=0).run()
    figure, axes = pyplot.subplots(2, 2, figsize=(9, 5.5), layout="constrained")
    result.plot.distances(ax=axes[0, 0])
    result.plot.meeting_times(ax=axes[0, 1])
    result.plot.bounds(ax=axes[1, 0])
    result.plot.histogram("x[1]", ax=axes[1, 1])
    write_figure(options, "plots", figure)


if __name__ == "__main__":
    main(command_line(__doc__).parse_args())
