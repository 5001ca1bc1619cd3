"""Write a small Pyro program from a seed.

A program has at most two continuous coordinates that need quadrature, and at most two nested
plates. Like any model with enumerated sites, it broadcasts over dimensions left of its plates.
Combinations whose meaning the docs leave open are not written; a comment marks each of them.
"""

import contextlib
import random

import torch

from . import vocabulary
from .program import Program

# The slow tests check the seeds below this.
NUM_MODELS = 1000
# How the latent sites are arranged, with the relative frequency of each arrangement.
STRUCTURES = {
    "no_discrete": 10,
    "global_discrete": 2,
    "global_discrete_with_child": 1,
    "row_discrete": 4,
    "group_discrete": 1,
    "row_discrete_beside_latent": 1,
    "row_discrete_with_child": 1,
    "chain": 2,
    "separated_chain": 1,
    "chain_with_children": 1,
    "sequential_plate": 1,
    "missing_flag": 1.5,
    "missing_covariate": 1,
    "nearly_exchangeable": 0.5,
}
STEPPED = {"chain", "separated_chain", "chain_with_children", "sequential_plate"}
GLOBAL = {"global_discrete", "global_discrete_with_child"}
LATENT_PER_ROW = {"row_discrete_beside_latent", "row_discrete_with_child", "chain_with_children"}
MISSING_INPUT = {"missing_flag", "missing_covariate"}
# Float32 numbers of this size are 2 apart, so rounding the new data to float32 destroys them.
EPOCH = 24_600_000


def generate(seed):
    return Writer(seed).program()


class Writer:
    """Makes the choices for one program, and writes its lines."""

    def __init__(self, seed):
        self.seed = seed
        self.random = random.Random(seed)
        self.features = set()
        self.lines = []
        self.depth = 1
        self.noise = "1.0"
        self.dtype = getattr(torch, self.pick(["float32", "float64"]))
        self.structure = self.pick(list(STRUCTURES), STRUCTURES.values())
        self.layout = self.pick(self.layouts())
        self.family = self.pick(self.families())
        self.likelihood = vocabulary.LIKELIHOODS[self.family]
        self.mask = self.pick_or_none(self.masks(), 0.45)
        self.scale = self.pick_or_none(self.scales(), 0.3)
        self.size = self.num_rows()

    def pick(self, options, weights=None):
        (feature,) = self.random.choices(list(options), weights)
        self.features.add(feature)
        return feature

    def pick_or_none(self, options, probability):
        if options and self.random.random() < probability:
            return self.pick(options)
        return None

    def maybe(self, feature, probability):
        return self.pick_or_none([feature], probability) is not None

    # Which choices go together

    def layouts(self):
        if self.structure in STEPPED:
            return ["steps"]
        if self.structure == "no_discrete":
            return ["plate", "plate", "nested_plates", "to_event", "broadcast"]
        if self.structure in GLOBAL:
            return ["plate", "nested_plates", "to_event"]
        if self.structure == "row_discrete":
            return ["plate", "plate", "plate", "nested_plates"]
        if self.structure == "group_discrete":
            return ["nested_plates"]
        return ["plate"]

    def families(self):
        if self.structure in ("separated_chain", "nearly_exchangeable"):
            return ["normal"]
        # Left open: whether a parameter that is invalid for one discrete value rules out the rest.
        excluded = () if self.structure == "no_discrete" else ("parameter",)
        names = [name for name, kind in vocabulary.LIKELIHOODS.items() if kind.wall not in excluded]
        return names + ["normal"] * 3 + ["bernoulli"]

    def masks(self):
        if self.structure in MISSING_INPUT or self.structure == "nearly_exchangeable":
            return []
        if self.layout == "to_event":
            return ["mask_method"]
        masks = ["mask_method", "mask_handler"]
        if self.structure == "row_discrete":
            masks += ["masked_discrete"] * 2
        can_impute = self.family in ("normal", "student", "gamma", "bernoulli", "scaled_beta")
        has_row_latents = self.structure != "no_discrete" and self.structure not in GLOBAL
        if can_impute and self.layout in ("plate", "nested_plates") and not has_row_latents:
            kind = "discrete" if self.family == "bernoulli" else "continuous"
            masks += [f"{kind}_obs_mask"] * 6
        return masks

    def scales(self):
        # A scaled imputation would not integrate to one.
        if self.imputes_outcome or self.structure == "nearly_exchangeable":
            return []
        if self.layout == "to_event":
            return ["scalar_scale"]
        scales = ["scalar_scale", "row_scale"]
        # Left open: the distribution of a scaled label whose observation alone is masked.
        if self.structure == "row_discrete" and self.mask in (None, "masked_discrete"):
            scales += ["scaled_discrete"] * 3
        return scales

    def num_rows(self):
        if self.structure in LATENT_PER_ROW:
            return 2
        if self.structure == "row_discrete" and self.layout == "nested_plates":
            return 2
        if self.structure == "no_discrete" or self.structure in GLOBAL:
            return self.random.randint(3, 5)
        return 3

    @property
    def imputes_outcome(self):
        return self.mask in ("continuous_obs_mask", "discrete_obs_mask")

    # The model

    def write(self, line):
        self.lines.append("    " * self.depth + line)

    def sample(self, name, distribution):
        self.write(f'{name} = pyro.sample("{name}", {distribution})')

    @contextlib.contextmanager
    def block(self, header):
        self.write(f"{header}:")
        self.depth += 1
        yield
        self.depth -= 1

    def within(self, handlers):
        return self.block(f"with {', '.join(handlers)}") if handlers else contextlib.nullcontext()

    def sample_from(self, name, priors):
        self.sample(name, priors[self.pick(priors)])

    def write_intercept(self):
        is_identified = self.family == "normal" and self.structure == "no_discrete"
        if is_identified and self.random.random() < 0.5:
            self.sample_from("alpha", vocabulary.IMPROPER_PRIORS)
            return
        is_scaled = self.maybe("scaled_prior", 0.05)
        with self.within(["poutine.scale(scale=2.0)"] if is_scaled else []):
            self.sample_from("alpha", vocabulary.LOCATION_PRIORS)

    def write_coefficients(self):
        """Write the global continuous sites, and return the terms of the location."""
        if self.structure in LATENT_PER_ROW:
            return ["0.4 * {x}"]
        if self.structure == "missing_covariate":
            self.write_intercept()
            return []
        if self.structure == "global_discrete_with_child":
            self.write_intercept()
            return ["{alpha}"]
        if self.maybe("vector_latent", 0.12):
            self.sample("coefficients", "dist.Normal(torch.zeros(2), 0.7).to_event(1)")
            self.write("alpha, omega = coefficients.unbind(-1)")
            return ["{alpha}", "{omega} * {x}"]
        self.write_intercept()
        if "{noise}" in self.likelihood.text and self.maybe("latent_noise", 0.35):
            self.sample_from("omega", vocabulary.NOISE_PRIORS)
            self.noise = "{omega}"
        elif self.maybe("latent_slope", 0.4):
            is_dependent = self.random.random() < 0.4
            priors = vocabulary.DEPENDENT_PRIORS if is_dependent else vocabulary.LOCATION_PRIORS
            self.sample_from("omega", priors)
            return ["{alpha}", "{omega} * {x}"]
        if self.layout == "broadcast" and self.maybe("scalar_distribution", 0.7):
            return ["{alpha}"]
        return ["{alpha}", "0.4 * {x}"]

    def label_distribution(self):
        if self.structure in LATENT_PER_ROW or self.maybe("fixed_bernoulli", 0.3):
            return "dist.Bernoulli(0.35)"
        if self.layout != "nested_plates" and self.maybe("categorical", 0.35):
            return "dist.Categorical(torch.tensor([0.5, 0.3, 0.2]))"
        self.features.add("latent_bernoulli")
        return "dist.Bernoulli(logits=0.7 * alpha - 0.4)"

    def write_global_extras(self):
        """Write the sites outside any plate, and return the terms that they add to the location."""
        terms = []
        if self.structure not in LATENT_PER_ROW:
            if self.maybe("factor", 0.2):
                self.write('pyro.factor("penalty", 0.7 - 0.5 * (alpha - 0.3) ** 2)')
            if self.maybe("global_deterministic", 0.3):
                self.write('pyro.deterministic("derived", torch.tanh(alpha), event_dim=0)')
        if self.structure in GLOBAL:
            self.sample("switch", self.label_distribution())
            terms.append("0.9 * {switch}")
        elif self.structure == "row_discrete" and self.maybe("global_and_row_discrete", 0.2):
            self.sample("switch", "dist.Bernoulli(0.4)")
            terms.append("0.6 * {switch}")
        if self.structure == "global_discrete_with_child":
            self.sample("omega", "dist.Normal(0.6 * switch, 0.6)")
            terms.append("{omega} * {x}")
        return terms

    def write_row_latents(self):
        """Write the sites that precede the outcome in its plate, and return their terms."""
        if self.structure == "row_discrete":
            self.sample("tag", self.label_distribution())
            if self.maybe("second_observation", 0.5):
                self.write('pyro.sample("marker", dist.Normal(alpha + 1.5 * tag, 1.0), obs=w)')
            return ["1.1 * tag"]
        if self.structure == "row_discrete_beside_latent":
            self.sample("tag", self.label_distribution())
            self.sample("effect", "dist.Normal(0.5, 1.0)")
            return ["tag * effect"]
        if self.structure == "row_discrete_with_child":
            self.sample("tag", self.label_distribution())
            self.sample("effect", "dist.Normal(1.2 * tag, 0.8)")
            return ["effect"]
        if self.structure in MISSING_INPUT:
            is_flag = self.structure == "missing_flag"
            parent = "Bernoulli(logits=alpha + x)" if is_flag else "Normal(alpha + x, 0.8)"
            self.sample("reading", f"dist.{parent}, obs=w, obs_mask=seen")
            return ["0.9 * reading"]
        return []

    def handlers(self, around_discrete):
        """The mask and scale handlers that enclose the row's discrete site, or just the outcome."""
        row = "[t]" if self.layout == "steps" else ""
        handlers = []
        if self.mask == ("masked_discrete" if around_discrete else "mask_handler"):
            handlers.append(f"poutine.mask(mask=seen{row})")
        if self.scale == ("scaled_discrete" if around_discrete else "row_scale"):
            handlers.append(f"poutine.scale(scale=weight{row})")
        if self.scale == "scalar_scale" and not around_discrete:
            handlers.append(f"poutine.scale(scale={self.random.choice([0.5, 2.0])})")
        return handlers

    def write_outcome(self, terms):
        is_step = self.layout == "steps"
        row = "[t]" if is_step else ""
        prefix, suffix = ("f", "{t}") if is_step else ("", "")
        event = "[..., None]" if self.layout == "to_event" else ""
        names = {name: name + event for name in ("alpha", "omega", "switch")}
        self.write("loc = " + " + ".join(terms).format(x=f"x{row}", **names))
        if not event and self.maybe("row_deterministic", 0.5):
            self.write(f'pyro.deterministic({prefix}"signal{suffix}", loc, event_dim=0)')
        text = self.likelihood.text.format(loc="loc", noise=self.noise.format(**names))
        if event and self.likelihood.is_residual:
            text += ".expand(loc.shape)"
        if self.mask == "mask_method":
            text += f".mask(seen{row})"
        if event:
            text += ".to_event(1)"
        absent = "y is None or t >= len(y)" if is_step else "y is None"
        value = f"y{row} - loc" if self.likelihood.is_residual else f"y{row}"
        self.write(f"value = None if {absent} else {value}")
        options = "obs=value, obs_mask=seen" if self.imputes_outcome else "obs=value"
        with self.within(self.handlers(around_discrete=False)):
            self.write(f'pyro.sample({prefix}"outcome{suffix}", {text}, {options})')

    def write_steps(self, terms):
        self.write("moves = torch.tensor([[0.85, 0.15], [0.3, 0.7]])")
        if self.structure == "sequential_plate":
            loop, previous = 'pyro.plate("steps", len(x))', "1"
        else:
            loop, previous = "pyro.markov(range(len(x)))", "state"
            self.write("state = 0")
        with self.block(f"for t in {loop}"):
            self.write(f'state = pyro.sample(f"state{{t}}", dist.Categorical(moves[{previous}]))')
            if self.structure == "chain_with_children":
                self.write('effect = pyro.sample(f"effect{t}", dist.Normal(1.2 * state, 0.8))')
                term = "effect"
            else:
                term = "40.0 * state" if self.structure == "separated_chain" else "1.3 * state"
            self.write_outcome([*terms, term])

    def write_rows(self, terms):
        with contextlib.ExitStack() as stack:
            if self.layout == "nested_plates":
                stack.enter_context(self.block('with pyro.plate("groups", 2, dim=-2)'))
            if self.structure == "group_discrete":
                self.sample("tag", self.label_distribution())
                terms = [*terms, "1.1 * tag"]
            if self.layout in ("plate", "nested_plates"):
                plate = 'pyro.plate("rows", len(x), dim=-1)'
                stack.enter_context(self.within([plate, *self.handlers(around_discrete=True)]))
            self.write_outcome(terms + self.write_row_latents())

    def write_nearly_exchangeable(self):
        """Two modes whose heights differ by less than a loose tolerance on a large potential."""
        self.sample("centres", "dist.Normal(torch.tensor([-0.1, 0.1]), 1.5).to_event(1)")
        self.write('pyro.factor("constant", torch.tensor(-3e4))')
        self.write("weights = dist.Categorical(torch.ones_like(centres))")
        self.write("mixture = dist.MixtureSameFamily(weights, dist.Normal(centres, 0.8))")
        with self.block('with pyro.plate("rows", len(x))'):
            self.write('pyro.sample("outcome", mixture, obs=y)')

    def write_model(self):
        if self.structure == "nearly_exchangeable":
            self.write_nearly_exchangeable()
            return
        if self.family == "normal" and self.maybe("float64_dates", 0.12):
            self.write(f"x = (torch.as_tensor(x) - {EPOCH}).to(torch.get_default_dtype())")
        terms = self.write_coefficients()
        terms += self.write_global_extras()
        if self.layout == "steps":
            self.write_steps(terms)
        else:
            self.write_rows(terms)

    # The data

    def draw(self, data):
        if isinstance(data, list):
            return self.random.choice(data)
        return round(self.random.uniform(*data), 2)

    def draw_outcome(self, row):
        if self.structure == "nearly_exchangeable":
            return self.draw((1.2, 2.0)) * (-1) ** row
        offset = self.draw([0.0, 40.0]) if self.structure == "separated_chain" else 0.0
        return offset + self.draw(self.likelihood.data)

    def draw_data(self, size, reach):
        """Return arguments as nested lists, with covariates between -reach and reach."""
        data = {"x": sorted(self.draw((-reach, reach)) for _ in range(size))}
        # The extreme rows are never masked, and new covariates lie between them. So a parameter
        # that is valid on the unmasked rows is valid on all.
        data["x"][0] = -reach
        data["x"][-1] = reach
        num_groups = 2 if self.layout == "nested_plates" else 1
        y = [[self.draw_outcome(row) for row in range(size)] for _ in range(num_groups)]
        data["y"] = y if num_groups == 2 else y[0]
        if self.mask or self.structure in MISSING_INPUT:
            hidden = self.random.randint(1, max(1, size - 2))
            data["seen"] = [row != hidden for row in range(size)]
            if num_groups == 2 and self.maybe("ragged_mask", 0.6):
                data["seen"] = [data["seen"], [True] * size]
        if self.scale in ("row_scale", "scaled_discrete"):
            data["weight"] = [self.draw([0.5, 2.0, 3.0]) for _ in range(size)]
        if self.structure in MISSING_INPUT or "second_observation" in self.features:
            values = [0.0, 1.0] if self.structure == "missing_flag" else (-0.5, 1.0)
            w = [[self.draw(values) for _ in range(size)] for _ in range(num_groups)]
            data["w"] = w if num_groups == 2 else w[0]
        return data

    def filled(self, data, fill):
        if not self.mask:
            return data
        y = torch.tensor(data["y"], dtype=torch.float64)
        return data | {"y": y.where(torch.tensor(data["seen"]), fill).tolist()}

    def without_outcome(self, data):
        dropped = ("y", "seen") if self.imputes_outcome else ("y",)
        return {name: value for name, value in data.items() if name not in dropped}

    def new_data(self, size):
        data = self.draw_data(size, reach=0.7)
        # Left open: new observations that some posterior draws make impossible.
        if self.likelihood.wall or self.structure == "nearly_exchangeable":
            return self.without_outcome(data)
        if self.layout == "steps" and self.maybe("forecast", 0.5):
            return data | {"y": data["y"][: min(size - 1, self.size)]}
        # Left open: the weight of an imputed covariate, given a new outcome.
        can_observe = self.layout != "steps" and self.structure != "missing_covariate"
        has_output = self.imputes_outcome or "row_deterministic" in self.features
        if can_observe and has_output and self.maybe("new_observations", 0.6):
            return data
        return self.without_outcome(data)

    def new_sites(self, call, data):
        """Apply the table under "Which sites keep their posterior" in docs/analysis.md."""
        if call == "run":
            return ()
        if self.imputes_outcome:
            return ("outcome_unobserved",)
        if self.structure in MISSING_INPUT:
            return () if call == "left_out" else ("reading_unobserved",)
        if self.structure in ("row_discrete", "group_discrete"):
            return ("tag",)
        is_new_sequence = self.structure not in LATENT_PER_ROW and "y" in data
        if self.layout == "steps" and (is_new_sequence or self.structure == "sequential_plate"):
            return tuple(f"state{t}" for t in range(self.size))
        return ()

    def argument_text(self, call, name, value):
        if name != "x" or "float64_dates" not in self.features:
            return f"torch.tensor({value})"
        if call in ("run", "tidy", "left_out"):
            # Even offsets are exact in float32, so the fit is the same in either dtype.
            return f"{EPOCH} + np.array({[2.0 * round(each) for each in value]})"
        return f"{EPOCH} + torch.tensor({value}, dtype=torch.float64)"

    def program(self):
        self.write_model()
        tidy = self.filled(self.draw_data(self.size, reach=1.0), self.likelihood.valid_fill)
        run = tidy
        if self.mask and self.maybe("junk_under_mask", 0.6):
            run = self.filled(tidy, self.likelihood.junk_fill)
        calls = {
            "run": run,
            "left_out": self.without_outcome(run),
            "same_size": self.new_data(self.size),
            "other_size": self.new_data(self.size + 1 if self.size < 4 else 2),
        }
        # Features describe the fitted data, so a ragged mask in new data alone does not count.
        if "seen" in run and not isinstance(run["seen"][0], list):
            self.features.discard("ragged_mask")
        new_sites = tuple((call, self.new_sites(call, data)) for call, data in calls.items())
        header = "def model(x, y=None, w=None, seen=None, weight=None):"
        model = "\n".join([header, *self.lines, ""])
        lines = ["arguments = {"]
        for call, data in (calls | {"tidy": tidy}).items():
            lines.append(f'    "{call}": dict(')
            lines += [f"        {key}={self.argument_text(call, key, data[key])}," for key in data]
            lines.append("    ),")
        lines.append("}\n")
        definitions = [text for name, text in vocabulary.DEFINITIONS.items() if name in model]
        return Program(
            body="\n\n".join([*definitions, model, "\n".join(lines)]),
            seed=self.seed,
            dtype=self.dtype,
            features=frozenset(self.features),
            new_sites=new_sites,
            leaves=("outcome_unobserved",) if self.mask == "continuous_obs_mask" else (),
        )
