"""Every number that steers the pilot, by stage. Read them as ``thresholds.NAME``.

The comment above each group begins with where it came from:

- Derived: it follows from a formula, which is given.
- Cited: it is another library's or a paper's.
- Measured: on what, is said.
- Arbitrary: it passes the tests, but nothing on record shows that a nearby value would not.

A *nat* is a unit of the potential. Whitened time is that in which a Gaussian's period is 2 pi.
After a change, `scripts/replay` lists the kinds of run that it has affected.
"""

import math
from itertools import product
from typing import NamedTuple


class Margin(NamedTuple):
    """A number of nats that grows with the spread of the potential."""

    nats: float
    per_scale: float

    def at_scale(self, scale: float) -> float:
        return self.nats + self.per_scale * scale

    def in_dimension(self, dimension: int) -> float:
        """Return it for a Gaussian, whose potential spreads as the root of its dimension."""
        return self.at_scale(math.sqrt(dimension))


# --- Shared by several stages ---

# Arbitrary: each step size is multiplied by a uniform factor this close to 1, against periodicity.
JITTER = 0.2
# Arbitrary: the transitions in a window; the first few, which still show where a chain began; and
# the last few, which serve as draws.
STEPS_PER_WINDOW = 8
SETTLING_STEPS = 2
LAST_STEPS = 4
# Arbitrary: correlations between the two ends of a window. Under the first, chains mix. Over the
# second, each stays near its own value.
MIXING_PERSISTENCE = 0.5
STUCK_PERSISTENCE = 0.8
# Arbitrary: in nats. With rounding errors of this standard deviation, most moves are rejected.
CRIPPLING_ROUNDING = 1.0
# Measured: on a negative binomial in float32. A crippling error can show as little as this in one
# window.
COARSE_ROUNDING = 0.5
# Arbitrary: with a wrong gradient the energy error grows with the duration, however fine the steps.
NUM_STEPS_IF_FLAWED = 4
# Arbitrary: `Settings.small_share`, the fraction of much smaller steps, where chains would stick.
SMALL_STEP_FRACTION = 0.25
# Arbitrary: the most modes that are told apart and jumped between.
MAX_MODES = 48
# Arbitrary: above it, a d by d matrix costs too much to fit and to multiply by.
MAX_DENSE_DIMENSION = 512
# Derived: they keep a width positive and finite in float32, whose range is 1e-38 to 3e38.
TINY_WIDTH = 1e-30
HUGE_WIDTH = 1e30

# --- warm_up and search_modes: negligible mass ---
# A fitted mode is weighed. Before that, only a chain's height and gradients hint at its mode's
# mass, and the margin is the wider, the rougher that hint is and the more is lost by a mistake.

# Arbitrary: a weighed mode with less of the mass than this is dropped.
NEGLIGIBLE_MASS = 1e-5
# Arbitrary: a searcher this far below the chains' log mass is dropped, and its mode with it.
NEGLIGIBLE_MARGIN = Margin(20, 3)
# Arbitrary: a chain of the warm-up this far out is restarted; by the second once the level is
# steady. Their scale is the standard deviation of the potential.
STRAGGLER_MARGIN = Margin(20, 8)
STRICT_STRAGGLER_MARGIN = Margin(6, 4)
# Arbitrary: a chain this far out is left out of the fit of one mode, which loses no mode.
MINOR_MODE_MARGIN = Margin(4, 2)

# --- The budget of all stages ---

# Arbitrary: the pilot's working memory, and the pairs that it runs even if they exceed that.
PILOT_BYTES = 2**29
MIN_PAIRS_IN_MEMORY = 4
# Arbitrary: what each chain may spend on choosing settings.
GRADIENTS_PER_CHAIN = 4000
# Arbitrary: seconds for one gradient, by the cost model. Under the first, Python's own work dwarfs
# a batch's gradients.
CHEAP_SECONDS = 1e-6
EXPENSIVE_SECONDS = 1e-5
FEW_CHAINS_SECONDS = 2e-5
VERY_EXPENSIVE_SECONDS = 1e-4
FEWEST_CHAINS_SECONDS = 2.5e-4
# Arbitrary: the pilot's chains.
MAX_CHAINS = 128
CHAINS_IF_EXPENSIVE = 64
MIN_CHAINS = 32
FEW_CHAINS = 16
FEWEST_CHAINS = 8
# Arbitrary: with a coarse precision, the pilot halves with each dimension under this one, down to a
# fraction of the screened points. Those then still lie closer than a full screen's in dimension 4.
FULL_SEARCH_DIMENSION = 6
COARSE_PRECISION = 0.05
LEAST_SCREENED_FRACTION = 1 / 8
# Arbitrary: for the drop-in. NUTS would take at least ten gradients in each warm-up step.
GRADIENTS_PER_WARMUP_STEP = 10
MIN_GRADIENTS_PER_CHAIN = 100
DROP_IN_SAVING_IF_VERY_EXPENSIVE = 4
WARMUP_STEPS_PER_ANNEALED = 100
# Cited: with fewer warm-up steps than this, Pyro and Stan adapt nothing but the step size.
SHORT_WARMUP_STEPS = 20
# Arbitrary: the pilot's windows for such a warm-up, which are enough to see its level settle.
SHORT_WARMUP_WINDOWS = 3
# Arbitrary: the chains that are annealed, and the dimension up to which points are also screened.
ANNEALED_IF_CHEAP = 128
ANNEALED = 64
ANNEALED_IN_HIGH_DIMENSION = 32
ANNEALED_IF_VERY_EXPENSIVE = 8
CHEAP_TO_ANNEAL_SECONDS = 2e-6
MAX_SCREENED_DIMENSION = 64
# Arbitrary: a combination of discrete values takes about 3,000 gradients, and a single value 200.
# The smaller counts are for very expensive gradients.
MAX_COMBINATIONS = 64
FEW_COMBINATIONS = 16
VALUES_TRIED = 256
FEW_VALUES_TRIED = 16
# Arbitrary: work that nobody would notice.
UNNOTICEABLE_SECONDS = 0.02
MAX_UNNOTICEABLE_GRADIENTS = 2**16
# Measured: what a run spends on each coordinate for each gradient, apart from the model itself.
SECONDS_PER_COORDINATE = 1e-8
# Arbitrary: what a default run may take, its pilot included, and the part that the pilot cannot
# use up. The number of pairs is a released default.
DEFAULT_NUM_PAIRS = 256
RUN_GRADIENTS = 1.35e6
RUN_SECONDS = 20.0
FRACTION_RESERVED_FOR_THE_RUN = 0.5

# --- warm_up and search_modes: adaptive chains ---

# Cited: Stan's and Pyro's target.
WARMUP_ACCEPTANCE = 0.8
# Cited: the step size that keeps the acceptance falls by this power of the dimension (Beskos and
# others 2013).
STEP_SIZE_EXPONENT = -0.25
# Arbitrary: the first step size in one dimension, a quarter of leapfrog's limit.
FIRST_STEP_SIZE = 0.5
# Arbitrary: the change in a log step size, for each unit by which the acceptance is off.
ADAPTATION_RATE = 1.2
# Arbitrary: beyond these acceptances, a step size is multiplied by a fixed factor.
NEARLY_ALL_ACCEPTED = 0.995
STEP_SIZE_GROWTH = 2
NEARLY_NONE_ACCEPTED = 0.02
STEP_SIZE_SHRINKAGE = 0.25
# Arbitrary: bounds against underflow and overflow.
TINY_STEP_SIZE = 1e-20
HUGE_STEP_SIZE = 1e6
TINY_SQUARED_GRADIENT = 1e-12
NEARLY_ONE = 0.999999
# Arbitrary: the potentials of the best chains, and of the good ones.
BEST_QUANTILE = 0.03
GOOD_QUANTILE = 0.12
# Derived: a Gaussian's quantiles at those two levels are 0.71 standard deviations apart.
SDS_PER_QUANTILE_GAP = 1.4
# Arbitrary: chains in a high, narrow place are restarted only if they are as rare as this.
CHAINS_PER_LIGHT_CHAIN = 30
# Arbitrary: with few chains, a correlation is taken to be the largest of more.
FEW_CHAINS_ALLOWANCE = 32

# --- warm_up and search_modes: basins ---

# Arbitrary: in nats above the higher end of a line. Chains cross a lower barrier by themselves.
BARRIER = 3.0
STOPS_FOR_A_BARRIER = 9
# Arbitrary: the relative error of a potential in float64, some 5,000 epsilons.
BARRIER_ROUNDING = 1e-12
# Arbitrary: fractions of a Newton step, of which the longest that still descends is taken.
DESCENT_LENGTHS = (0, 0.05, 0.2, 0.5, 1)
NUM_DESCENTS = 2
# Arbitrary: the points of each basin from which a line to the nearest other basin is tried.
NEIGHBOURS_TRIED = 4

# --- warm_up and search_modes: the metric ---

# Arbitrary: a direction is worth a matrix product once the diagonal misses its scale by this
# factor.
WORTHWHILE_STRETCH = 1.4
# Derived: the log stretches that chance gives lie on a semicircle, whose radius is 2.5 times their
# median size. Up to a radius of log 1.6 they are put down to chance, which is arbitrary.
RADIUS_PER_MEDIAN = 2.5
MAX_CHANCE_STRETCH = 1.6
# Arbitrary: the directions of a low-rank metric, and the dimension from which one replaces a dense.
MAX_RANK = 32
ROWS_PER_DIRECTION = 8
DIMENSIONS_PER_DIRECTION = 6
MIN_LOW_RANK_DIMENSION = 128
# Arbitrary: from there on, a dense metric must lower the misfit of fresh points by this factor,
# and by this power of the misfit that it leaves.
WORTHWHILE_DENSE_GAIN = 1.1
WORTHWHILE_DENSE_POWER = 0.2
# Arbitrary: the pull towards the old metric, times the dimension over the number of points.
SHRINKAGE = 0.5
# Arbitrary: a gradient that varies by less than this fraction of itself is constant.
CONSTANT_GRADIENT_SPREAD = 1e-4
# Arbitrary: they keep covariances positive definite in float64, whose epsilon is 2e-16.
RELATIVE_RIDGE = 1e-13
TINY_RIDGE = 1e-100
LEAST_EIGENVALUE_RATIO = 1e-15
# Derived: in the metric's units, just under the 0.6 that a Gaussian keeps when cut at its mean.
CONFINED_WIDTH = 0.5
# Arbitrary: a wall is sought along the most confined directions, from a few of the points.
WALL_DIRECTIONS = 4
WALL_POINTS = 4
# Arbitrary: in nats, the rises on both sides of a point, which for a Gaussian add up to 1. Beyond
# it there is a cliff, as where only one value of a discrete site has a wall.
CLIFF = 20.0

# --- warm_up: when it ends ---

# Arbitrary: windows. Scouts run with the chains for the usual number, which only a frugal pilot
# cuts short.
USUAL_WINDOWS = 5
MAX_WINDOWS = 50
CALM_WINDOWS = 2
CRIPPLED_WINDOWS = 3
# Arbitrary: of the budget, for chains that have arrived, and for those still on their way.
WARMUP_FRACTION = 0.4
WARMUP_FRACTION_IF_DRIFTING = 3.0
# Arbitrary: the level is steady if it moves by less, at the scale of the range between two
# quantiles.
STEADY_LEVEL = Margin(0.3, 0.3)
LEVEL_QUANTILES = 0.2, 0.8
# Arbitrary: a calm window changes the step size by under this factor, and has few stragglers.
STEADY_STEP_SIZE_FACTOR = 2
HEALTHY_FRACTION = 0.95
# Arbitrary: a warm-up ends early only if no scale of its metric has changed by this factor.
STEADY_METRIC_FACTOR = 2
# Arbitrary: basins count as one if more of the chains than this pass between them in a window.
EASY_CROSSING_FRACTION = 0.1
# Arbitrary: chains behind a barrier are strays if they are as rare as this, in each basin and in
# all.
CHAINS_PER_STRAY_IN_A_BASIN = 25
CHAINS_PER_STRAY = 10

# --- warm_up: one window ---

# Arbitrary: memory must hold trajectories of so many points, but for no fewer chains than this.
WARMUP_TRAJECTORY_POINTS = 16
MIN_WARMUP_CHAINS = 8
# Arbitrary: the duration of a trajectory, in whitened time.
FIRST_DURATION = 4.0
MAX_DURATION = 32.0
# Arbitrary: its leapfrog steps. Past the freely reached number, they grow only while chains mix
# badly.
MIN_WARMUP_NUM_STEPS = 3
FIRST_MAX_NUM_STEPS = 4
FREELY_REACHED_NUM_STEPS = 16
MAX_WARMUP_NUM_STEPS = 128
LENGTHENING = 2
# Arbitrary: however much rounding rejects, the target acceptance keeps this fraction of itself.
LEAST_ATTAINABLE_ACCEPTANCE = 0.2
# Arbitrary: of the first step size. Under it, rounding is measured, at the lowest chains.
COLLAPSED_STEP_SIZE = 0.25
CHAINS_PER_ROUNDING_POINT = 4
MIN_ROUNDING_POINTS = 4
# Arbitrary: from the median chain, in nats and in standard deviations. A stationary chain is seldom
# so far, and one that is gets checked for rounding error.
SUSPICIOUS_DEPTH = Margin(5.0, 3)
SUSPICIOUS_DISTANCE = 8.0
# Arbitrary: from the first of these windows, a straggler is restarted if it fell by under this
# fraction of the way left. From the second, it is restarted anyway.
FIRST_RESTART_WINDOW = 1
PATIENT_WINDOWS = 3
SLOW_FALL = 0.25
# Arbitrary: bounds the restarted chains whose last points are kept as leads, in each window.
CHAINS_PER_LOST_LEAD = 8
# Arbitrary: in the first windows chains still fall, so the metric is fitted to their last steps,
# and at first only by medians.
FALLING_WINDOWS = 2
STEPS_FITTED_WHILE_FALLING = 3
ROUGH_WINDOWS = 1
ROUGH_WINDOWS_IF_DIAGONAL = 2
# Derived: what 64 chains give in a window. Fewer chains make up the rest from earlier windows.
ENOUGH_FITTED_POINTS = 384

# --- warm_up: scouts ---

# Arbitrary: half of them are launched again after this window, once the metric is known.
CHAINS_PER_SCOUT = 4
SCOUT_RELAUNCH_WINDOW = 1
# Arbitrary: they go from 3 to 1,000 scales out, or the largest of these fractions with a density.
NEAREST_SCOUT_DECADE = 0.5
SCOUT_DECADES = 2.5
SCOUT_FRACTIONS = (0.03, 0.2, 1)

# --- warm_up: centring ---

# Arbitrary: each change of coordinates means tracing the model again.
FIRST_RECENTRING_WINDOW = 1
MAX_RECENTRINGS = 8
# Arbitrary: in log standard deviations, summed over a site. Less is not worth that tracing. Each
# change multiplies it, so that noise does not keep the chains from settling.
WORTHWHILE_CENTRING_GAIN = 0.15
CENTRING_GAIN_GROWTH = 2
# Measured: on crossed effects and sparse regressions. An effect is nearly linear in a scale whose
# standard deviation is under this fraction of it, and the metric then does as well.
LEAST_ADAPTED_VARIATION = 0.15
# Arbitrary: what adaptive centring must gain beyond the worthwhile, where fixed weights gain
# nothing; and the part of their gain that it must reach, where they do.
ADAPTIVE_CENTRING_HANDICAP = 0.3
ADAPTIVE_FRACTION_OF_GAIN = 0.7
# Arbitrary: weights lie on a grid from 0 to 1. Rows are thinned towards so many numbers.
CENTRING_INTERVALS = 20
CENTRING_ELEMENTS = 2**20
ENOUGH_CENTRING_ROWS = 128
MIN_CENTRING_ROWS = 16
# Arbitrary: in standard deviations of an effect, the change by which its curvature is measured.
EFFECT_NUDGE = 0.1
# Measured: how much all other effects bear on one, over its own curvature. It is 2 in a sparse
# regression with two columns for each row, and 40 in a random walk of 2,000 steps.
ENTANGLEMENT = 8
# Arbitrary: the parts of that curvature which are tried for adaptive centring.
CURVATURE_FRACTIONS = (1, 1 / 2, 1 / 4, 1 / 16)
# Derived: sqrt(2), for a Laplace distribution of unit scale.
LAPLACE_SD = 1.4
# Arbitrary: in squared nats, the energy error that softened kinks may add; and the part of its
# standard deviation by which the target acceptance is lowered.
KINK_VARIANCE = 0.1
KINK_ERROR_COUNTED = 0.25
# Arbitrary: in standard deviations, how near a kink counts as crossed, and its widest softening.
CROSSED_KINK_SDS = 3
MAX_SOFTENING_SDS = 0.5
# Arbitrary: the old softenings stay, if this fraction of them is right to within this factor.
SOFTENINGS_KEPT_FRACTION = 0.8
SOFTENING_SLACK = 2

# --- warm_up: improper posteriors ---

# Arbitrary: only chains that have come this far raise the question. exp(30) is 1e13.
FAR_OUT = 30.0
MAX_ESCAPE_AXES = 4
LEAST_PART_IN_AN_ESCAPE = 1e-3
# Arbitrary: the stops on a ray, and the powers of ten between which they lie. On a log scale the
# last is this fraction of the way to overflow.
STOPS_ON_A_RAY = 8
MIN_STOPS_ON_A_RAY = 3
RAY_DECADES = 8.0, 30.0
FIRST_LOG_SCALE_DECADE = 1.2
SHORT_OF_OVERFLOW = 0.9
# Derived: a tail of finite mass falls by a power above 1. This keeps well clear of that.
IMPROPER_POWER = 0.5
# Arbitrary: in nats. The rise along a ray that counts as none, and the last fall that counts as
# going on for ever.
FLAT_RISE_ON_A_LOG_SCALE = 0.02
BOTTOMLESS_FALL = 1
# Arbitrary: a plateau this many nats above the chains, as of a clamped likelihood, holds none of
# them.
OUT_OF_REACH = 20.0
# Arbitrary: the gradients among which a flat direction is sought.
RIDGE_POINTS = 8
RIDGE_POINTS_PER_DIMENSION = 2
TINY_GRADIENT = 1e-300
# Derived: 20 standard deviations out, a tail of finite mass has risen by log 20, or 3 nats. Half of
# that counts as flat.
RIDGE_DISTANCE = 20
RIDGE_RISE = 1.5

# --- search_modes: the search ---

# Arbitrary: the standard deviation of the Gaussian that searchers start from. Screened points use
# one that is larger or smaller by up to this factor.
SEARCH_WIDTH = 5.0
SCREEN_WIDTH_FACTOR = 4
# Arbitrary: the annealing schedule.
NUM_TEMPERATURES = 30
FIRST_INVERSE_TEMPERATURE_RANGE = 1e-8, 0.1
# Arbitrary: chains whose mirror images are searchers, and the doublings over which those spread.
NUM_MIRRORED = 8
MIRROR_OCTAVES = 3
# Arbitrary: the screened points that become searchers. A rise of under this many nats for each
# dimension is too small to judge a slope by.
SUSPECTS_PER_ROUND = 48
SCREENING_ROUNDS = 4
SMALL_RISE_PER_DIMENSION = 10
# Arbitrary: the leapfrog steps of searchers, and the windows that they have to come to rest.
SEARCH_NUM_STEPS = 4
LATER_SEARCH_NUM_STEPS = 8
CONFIRMING_NUM_STEPS = 24
SEARCH_WINDOWS = 6
# Arbitrary: a searcher rests if it falls by less in a window. It goes on while its pace would make
# up this fraction of the mass that it lacks.
RESTING_FALL = Margin(3, 3)
HOPEFUL_FALL = 0.5

# --- search_modes: fitting and weighing ---

# Arbitrary: the chains that fill a mode, and how they run.
MIN_MODE_CHAINS = 24
MAX_MODE_CHAINS = 64
DIMENSIONS_PER_MODE_CHAIN = 2
MODE_CHAINS_ON_THE_LOOP_PATH = 8
MODE_WINDOWS = 3
MODE_NUM_STEPS = 6
# Measured: on the tails of scales in hierarchies of 300 to 400 dimensions. Chains go on while a
# window moves a median by so many standard deviations, or their mean potential by this margin.
MODE_NUM_STEPS_IF_HIGH = 12
MAX_MODE_WINDOWS = 10
SLIDING_SDS = 1.0
SLIDING_FALL = Margin(0, 0.3)
# Arbitrary: chains that end in more basins than this lie along one curved ridge.
MAX_PARTS_OF_A_MODE = 4
# Arbitrary: a part is fitted if this fraction of its chains stay in it.
LEAST_STAYING_FRACTION = 0.25
# Arbitrary: a point is far from a mode if it lies so many standard deviations beyond its draws.
UNEXPLAINED_SDS = 6
CHAINS_PER_BEST_CHAIN = 5
# Arbitrary: two modes are one if a draw in twenty from one fits the other better. Each then adds
# its draws, if it had this fraction of the other's finders.
DRAWS_PER_SHARED_DRAW = 20
COMPARABLE_FINDERS = 0.25
# Arbitrary: the importance sample that weighs a mode.
WEIGHING_DRAWS = 256
WEIGHING_DRAWS_ON_THE_LOOP_PATH = 32
LOG_OF_NO_MASS = -1e300
# Arbitrary: in nats. A draw whose weight is so far above the median may be all rounding error.
OUTLYING_LOG_WEIGHT = 10.0
# Arbitrary: weight that is spread evenly over the modes, up to a multiple of each one's own. If one
# is too light by mistake, pairs still start in it, and the jump mends that or they fail to meet.
EVEN_WEIGHT = 0.1
MAX_WEIGHT_BONUS = 10
# Arbitrary: from so many modes on, those found may be a mere sample of all.
SEVERAL_MODES = 3
# Arbitrary: the draws that a run with modes starts from.
LANDSCAPE_DRAWS = 512
# Arbitrary: the summary names modes by a few coordinates, in which they are so many standard
# deviations apart.
PLACE_COORDINATES = 3
PLACE_DRAWS = 32
DISTINCT_PLACE_SDS = 3

# --- search_modes: exchangeable labels ---

# Arbitrary: bounds on the search, which tries each set of axes that have the same length.
MAX_LABELS = 12
MAX_AXES_TO_COMBINE = 6
SYMMETRY_POINTS = 8
# Arbitrary: relabelling may move the potential by so many nats, and so many epsilons of its size.
SYMMETRY_TOLERANCE = 1e-3
SYMMETRY_EPSILONS = 100
# Arbitrary: the copies of a mode that get a component. Each holds this fraction of the draws that
# the commonest does.
MAX_COPIES = 8
LEAST_COPY_FRACTION = 0.03

# --- search_modes: the values of discrete sites ---

# Measured: fitting the 60 days of a change point, which has no dependants, triples a pilot.
MAX_COMBINATIONS_WITHOUT_DEPENDANTS = 16
# Arbitrary: the chains of one combination. A window brings them about 1e5 times closer to the
# centre of a Gaussian.
MIN_COMPONENT_CHAINS = 4
COMPONENT_WINDOWS = 8
COMPONENT_NUM_STEPS = 5
# Arbitrary: they rest once most fall by less in a window, and no scale changes by this factor.
COMPONENT_RESTING_FALL = Margin(2, 1)
RESTING_QUANTILE = 0.8
STEADY_SCALE_FACTOR = 2
# Measured: in nats between the two estimates of a mass. Good fits of Student's t stay under it, and
# spikes whose fit one far chain had stretched showed 2 to 14.
POOR_FIT = 1.0
# Arbitrary: each halves the chains that the fit rests on.
MAX_REFITS = 2
# Cited: the factors of Rprop (Riedmiller and Braun 1993).
RPROP_GROWTH = 1.2
RPROP_SHRINKAGE = 0.5
# Derived: near a peak the distance halves about every third step, so these close in by 1e8.
RPROP_STEPS = 80
# Arbitrary: in standard deviations of the known mode. It is small, so as to stay in the basin.
FIRST_RPROP_STEP = 0.1
# Arbitrary: a part that multiplies the others' density by less, at its own draws, traps no chain.
LEAST_PROMINENCE = 1.5
# Arbitrary: leapfrog is unstable in a part that is about half as wide as the one it was tuned for.
ALIKE_WIDTH_RATIO = 2.5
# Derived: over the highest frequency. Leapfrog is stable up to 2, and `JITTER` adds a fifth.
STABLE_STEP = 1.5
# Derived: a lighter part may be too narrow for the steps, as its divergences stay under the 0.1%
# from which a result warns.
MASS_THAT_SETS_THE_METRIC = 3e-4

# --- search_modes: values that are too many to fit ---

# Arbitrary: the draws that show how often a value is taken, and those that lines start from.
UNSEEN_DRAWS = 64
UNSEEN_LINES = 4
# Arbitrary: a probability that matters, and how much rarer the chains must find it. Both leave room
# for the error of an estimate from a few lines.
UNSEEN_PROBABILITY = 0.03
UNSEEN_SHORTFALL = 20
# Arbitrary: in posterior standard deviations. Chains reach a peak of a more usual width and
# distance unaided. No one step size serves a spike and the rest, even if some chains fall into it.
REACHABLE_WIDTH_RATIO = 8.0
REACHABLE_DISTANCE = 5.0
SPIKE_WIDTH = 1 / 30
# Arbitrary: the line search, which reaches 1e8 standard deviations.
BRACKET_EXPANSIONS = 9
BRACKET_GROWTH = 8.0
BISECTIONS = 10

# --- measure_geometry: local scales ---

# Arbitrary: a sweep has so many stops on each side, so far apart. It reaches a factor of 1e10, and
# once an element is summed out, no mode of its log scale is much narrower than that spacing.
SWEEP_STOPS = 16
SWEEP_SPACING = 1.5
SCALES_IN_A_SWEEP = 16
# Arbitrary: in nats. The pilot may miss a mode behind a lower barrier, but a run visits it.
SWEEP_BARRIER = 5.0

# --- warp_tails ---

# Arbitrary: the warps that are tried, as a width in standard deviations, a skew and a power. A skew
# of 2 with a width w acts on a logarithm much as its exponential would, if that varies by 1.2 / w.
WARP_SHAPES = (
    *product((0.7, 1, 1.4, 2, 2.7, 3.6, 4.8, 6.4, 8.5, 11), (-2, 2), [1]),
    *product((0.7, 1.5, 3), (-1, 1), [1.5]),
    *product((0.5, 1, 2), [0], (1.5, 2, 3)),
)
# Derived: with a skew of 2, the median then lies where the short tail is stretched at most 3 times,
# and the long one drawn in up to 18 times.
WARP_CENTRE_PER_SKEW = 0.2
# Arbitrary: in log standard deviations, what a coordinate must gain, and all of them together to be
# worth tracing the model again. The best shape gains the third over the number of draws by chance.
LEAST_WARP_GAIN = 0.02
WORTHWHILE_WARP_GAIN = 0.04
WARP_GAIN_BY_CHANCE = 4
# Measured: a graph of this size is traced in a fifth of a second. A longer one must gain more.
QUICKLY_TRACED_OPERATIONS = 250
# Measured: the steps for one effective draw, on most of the benchmark's posteriors.
USUAL_STEPS_PER_DRAW = 3
# Arbitrary: the elements of a site for which every shape is tried.
WARP_ELEMENTS_TRIED = 32
# Arbitrary: what a whole site must gain for each element, since warping many slows the gradient.
LEAST_COMMON_WARP_GAIN = 0.05
# Arbitrary: a warp is dropped if it raises the misfit of the best metric by this factor.
TOLERATED_WARP_MISFIT = 1.02
# Arbitrary: a coordinate is warped only if its standard deviation spans so many floats.
LEAST_GRAINS_TO_WARP = 1000
# Arbitrary: a coordinate that is moved by the first sets a neck, if the log scales of the centred
# elements move by as much as those of this many elements would.
NECK_PROBE = 0.1
LEAST_NECK_ELEMENTS = 0.5

# --- guess_settings ---

# Cited: the defaults of Pyro's HMC.
PYRO_STEP_SIZE = 1.0
PYRO_DURATION = 2 * math.pi
# Arbitrary: the chains that fit a step size where there is no warm-up.
CHAINS_AT_ONE_POINT = 8
# Arbitrary: a trajectory's duration, in standard deviations of the widest whitened coordinate.
DURATION = 4.0
# Measured: on the Cox process. The mean over a longer trajectory is nearer the posterior's, while
# that of a square is not. This serves runs in a high dimension that no precision sizes.
DURATION_FOR_MEANS = 5.4
# Derived: a pair that moves to the end of its trajectory closes up most in a quarter period, pi /
# 2.
END_POINT_DURATION = 1.5
# Measured: on the benchmark's posteriors. Those that need fewer leapfrog steps, or have fewer
# dimensions, gain nothing by two stages.
LEAST_STEPS_FOR_TWO_STAGES = 9
LEAST_DIMENSION_FOR_TWO_STAGES = 30
# Arbitrary: a number of leapfrog steps is rounded up from a quarter on.
ROUNDING_UP = 0.25
# Arbitrary: the first step size, where the metric is not fitted.
STEP_SIZE_PER_WIDTH = 0.25
# Arbitrary: where modes differ more in width, chains cross a wide one by way of a narrow one.
MAX_WIDTH_AMONG_MODES = 3.0
# Arbitrary: the part of a large width that counts, under a fitted metric.
WIDTH_DISCOUNT = 0.6
# Derived: without a tenth at each end, a Gaussian spans 2.56 standard deviations.
POINTS_PER_TAIL_POINT = 10
CENTRAL_RANGE_SDS = 2.56
# Derived: the relative standard error of that range, times the root of the number of draws.
CENTRAL_RANGE_ERROR = 0.88

# --- guess_settings: the step size ---

# Derived: rejections go as the square of a small step size, and as the cube of a Langevin scale.
LEAPFROG_REJECTION_ORDER = 2
LANGEVIN_REJECTION_ORDER = 3
# Arbitrary: the Langevin move's acceptance, and the bounds on its scale, in step sizes.
MEETING_ACCEPTANCE = 0.85
MIN_MEETING_SCALE = 0.25
MAX_MEETING_SCALE = 2
# Arbitrary: the fit ends after so many corrections by a factor near 1, each with less gain.
CLOSE_CORRECTIONS = 5
MIN_CLOSE_CORRECTION = 0.7
MAX_CLOSE_CORRECTION = 1.4
GAIN_DECAY = 0.7
MAX_CORRECTIONS = 50
MAX_NUM_STEPS_WHILE_FITTING = 16
# Arbitrary: the power law fails where nearly all moves are rejected, or nearly none.
MAX_WANTED_REJECTION = 0.9
SATURATED_REJECTION = 0.8
REJECTION_SLACK = 0.05
CORRECTION_IF_SATURATED = 0.3
LEAST_REJECTION = 1e-6
MAX_CORRECTION = 3.0

# --- compare_settings: one trial ---

# Arbitrary: the coupled steps of a trial. After the least, it ends once it has spent this fraction
# of the budget; and none begins with less than that left.
MIN_TRIAL_STEPS = 20
MAX_TRIAL_STEPS = 60
# Arbitrary: the drop-in trusts a trial's meeting time if at most this share of it is a forecast.
UNMET_FOR_A_FORECAST = 0.25
# Derived: the fewest samples that the drop-in shares among chains, in three blocks of 100.
MANY_SAMPLES_AHEAD = 300
FRACTION_FOR_A_TRIAL = 0.15
# Arbitrary: its pairs. So many short trials should fit in the budget, or fewer if pairs are scarce.
MIN_TRIAL_PAIRS = 16
ENOUGH_TRIAL_PAIRS = 48
TRIALS_IN_A_BUDGET = 8
SMALL_TRIALS_IN_A_BUDGET = 2
ALWAYS_AFFORDABLE_NUM_STEPS = 32
# Cited: Jeffreys's prior for a rate adds half an event.
PRIOR_MEETINGS = 0.5
# Arbitrary: one divergence, or one stall, may be chance. One in a thousand doubles a trial's cost.
CHANCE_DIVERGENCES = 1
CHANCE_STALLS = 1
DIVERGENCE_PENALTY = 1000

# --- compare_settings: the search ---

# Arbitrary: the factors by which a change multiplies the duration, and the step size.
LONGER_DURATION = 2.0
SHORTER_DURATION = 0.5
FINER_DURATION = 0.7
FINER_STEP_SIZE = 0.5
# Arbitrary: a change must cut the cost to this ratio. A trial is dropped once it cannot.
WORTHWHILE_COST_RATIO = 0.8
# Arbitrary: with more of its pairs unmet, a trial's cost is a guess, and it is judged by whether so
# many more have met.
MOSTLY_UNMET = 0.9
WORTHWHILE_FRACTION_MET = 0.05
# Measured: twice the meeting time on a well-tuned Gaussian. Under it, another length gains little.
SLOW_TIME = 10
SLOW_TIME_PER_LOG_DIMENSION = 2.8
# Measured: on a sampled Gaussian process, where two more trials cost half of a coarse run. Pairs
# that are under this multiple of that time could not gain as much.
SLOWNESS_IN_A_SHORT_RUN = 2
# Arbitrary: finer steps are tried from this rate of divergences, or this multiple of that time.
DIVERGENCE_RATE_FOR_FINER = 5e-4
SLOWNESS_FOR_FINER = 3
# Arbitrary: of the first guess's duration. Halving a shorter one may still join pairs cheaply, but
# each would average poorly.
SHORTEST_TO_HALVE = 0.6

# --- compare_settings: chaos ---

# Arbitrary: the pairs that are followed, their steps, and their whitened gap.
CHAOS_PAIRS = 32
CHAOS_STEPS = 10
CHAOS_GAP = 0.01
# Measured: on a horseshoe regression. The growth has a standard error of about this size, and pairs
# met soonest under the longest trajectories for which it was about 0.
CHAOTIC_GROWTH = 0.04
# Arbitrary: the factor on a duration that is chaotic and on a step size that diverges, each round.
CALMING_FACTOR = 0.65
MAX_CALMING_ROUNDS = 3

# --- add_margin ---

# Measured: on a Gaussian process, steps longer by this factor diverge some twenty times as often.
# At this rate among them, about 0.02% of the run's trajectories would diverge.
MARGIN_FACTOR = 1.25
MARGIN_DIVERGENCE_RATE = 0.004
# Derived: enough to expect four divergences at that rate.
MARGIN_TRAJECTORIES = 1024

# --- wait_for_meetings ---

# Arbitrary: the most steps that the pilot waits for its pairs.
WAIT_STEPS = 10_000
WAIT_STEPS_IF_HOPELESS = 100
# Cited: Stan's default run is four chains of 2,000 steps. The pilot gives up once about that much
# work passes in which no pair meets, or closes in by the factor.
NUTS_TRANSITIONS = 8_000
CLOSING_IN_FACTOR = 2
# Cited: the gradients of one transition of NUTS, at the default tree depth of Stan and Pyro.
NUTS_LONGEST_TRAJECTORY = 1023
# Arbitrary: how much cheaper a transition is in a batch, and the pairs that fill the smallest one.
BATCH_SAVING = 2
FEWEST_PAIRS_COUNTED = 4

# --- wait_for_meetings: why pairs did not meet ---

# Arbitrary: how much is examined, and listed. A listed site's gap is near the widest.
PAIRS_EXAMINED = 8
SITES_EXAMINED = 8
SITES_LISTED = 3
LISTED_GAP_RATIO = 3
# Arbitrary: in whitened units. Closer pairs are not taken to be parted by a barrier.
FAR_APART = 1
# Arbitrary: a step in the density is so many nats high, and shrinks by under this factor when the
# line is cut into pieces. A smooth rise shrinks by the cube of their number.
VISIBLE_STEP = 0.02
STEP_SHRINKAGE = 10
STOPS_FOR_A_STEP = 65

# --- size_run: k, m and the lag ---

# Cited: a high quantile of the meeting times for k, and ten times k for m (Atchade and Jacob 2024).
SLOW_QUANTILE = 0.99
HORIZON_FACTOR = 10
# Arbitrary: past a long horizon, the factor falls as far as this.
LONG_HORIZON = 300
LONG_HORIZON_FACTOR = 5
# Arbitrary: a tight budget may cut m to this multiple of this quantile.
LATE_QUANTILE = 0.9
LEAST_HORIZON_FACTOR = 1.5
# Derived: ArviZ splits a chain in two, and needs four draws in a half for its autocorrelation.
MIN_DRAWS = 8
# Arbitrary: chains that share a start have parted after so many steps.
MIN_BURN_IN = 2
# Arbitrary: the correction's variance counts so many times over, since few pairs understate it.
EXCESS_MARGIN = 6

# --- size_run: a precision ---

# Arbitrary: the chains that are measured, their burn-in from the pilot's draws, and their length,
# which is also at most so many times the longest meeting time.
MAX_SIZING_CHAINS = 1024
SIZING_BURN_IN = 2
MIN_MEASURED_LENGTH = 16
MAX_MEASURED_LENGTH = 512
MEASURED_MEETING_TIMES = 2
# Arbitrary: the steps in a batch at first, and the number of batches at which they are merged.
FIRST_BATCH_LENGTH = 8
MAX_BATCHES = 8
# Arbitrary: a batch outlasts a chain's memory if its mean has under this fraction of the variance.
FORGETFUL_RATIO = 0.3
# Arbitrary: one chain dominates the variance of a square, if it gives this fraction of it.
DOMINANT_FRACTION = 0.5
# Arbitrary: the elements by which a site's tails are judged.
TAIL_ELEMENTS_JUDGED = 64
# Derived: median absolute deviations in the standard deviation of a Gaussian.
TAMED_WIDTHS = 1.5
# Arbitrary: a variance under this fraction of the mean square is rounding error.
CONSTANT_VARIANCE = 1e-9
# Arbitrary: small enough for the values of h along some trajectories to stay in the CPU's cache.
MEASURED_ELEMENTS = 2**18
# Arbitrary: a long run spends this fraction on being measured again, if that gives so many times
# the chains. So does an h that is more skewed than this, if nobody would notice the work.
REMEASURED_FRACTION = 0.1
WORTHWHILE_CHAINS_RATIO = 2
MILD_SKEWNESS = 1.0
# Arbitrary: the fewest pairs of a sized run. It has more once they would average for so many late
# meeting times each.
MIN_SIZED_PAIRS = 32
# Arbitrary: an accelerator is taken to move this many pairs about as fast as it moves one.
PAIRS_ON_AN_ACCELERATOR = 4096
MEETING_TIMES_IN_A_SIZED_RUN = 4
# Arbitrary: with fewer draws, the split r_hat of a chain that mixes well is often over 1.05.
MIN_SIZED_DRAWS = 16
# Derived: the skewness of a mean of 100 sightings of a rare event. That is half of Cochran's limit
# for a normal interval, because a pilot tends to understate skewness.
TOLERATED_SKEWNESS = 0.1
# Derived: at this excess kurtosis of the estimate, its standard error is known to about a tenth.
TOLERATED_KURTOSIS = 0.04
# Arbitrary: what may be spent on normality, as a multiple of the pilot or of unnoticeable work.
NORMALITY_IN_PILOTS = 2
NORMALITY_IN_UNNOTICEABLES = 16


# --- Rechecking an earlier tuning, for a refit ---

# Arbitrary: the standard deviation of the change in the potential, over the earlier posterior, from
# which the pilot runs again. Derived: new data from the same source give the root of 2 d.
FARTHEST_REFIT = Margin(8, 3)
# Arbitrary: the same, where modes were fitted or a discrete site may hide one.
FARTHEST_REFIT_WITH_MODES = 2.0
# Arbitrary: the chains that carry the earlier starts to the new posterior.
MAX_RECHECK_CHAINS = 128
# Derived: a step about halves a chain's excess potential, so these undo a shift of ten widths.
MAX_RECHECK_STEPS = 10
# Arbitrary: the mean potential is level once a step changes it by under so many standard errors.
LEVEL_ERRORS = 2
# Arbitrary: how far the acceptance may fall under its target, and a whitened width may change.
TOLERATED_LOSS_OF_ACCEPTANCE = 0.15
TOLERATED_CHANGE_OF_WIDTH = 2.5
# Arbitrary: the searchers of each of three kinds, and the most widths that one starts away.
RECHECK_SEARCHERS = 16
FARTHEST_RECHECK = 1000
# Derived: as for RPROP_STEPS, these close in by about sixty.
RECHECK_RPROP_STEPS = 18
# Arbitrary: a searcher within so many nats of the chains' mean potential may be in a mode.
RIVAL_MARGIN = 10
# Measured: none of 240 refits of four small models passes it, and a shallow double well does.
SUSPECT_SPREAD_PRODUCT = 1.8
# Arbitrary: enough to find a direction that stands out.
POWER_ITERATIONS = 4
# Arbitrary: the pairs of a trial. Most must meet within this multiple of the earlier time, plus so
# many steps, and all within that multiple again.
RECHECK_PAIRS = 32
TOLERATED_SLOWDOWN = 1.7
SPARE_STEPS = 3
