"""Compare each ArviZ group with the oracle."""

import math
import warnings

import arviz
import numpy as np
import torch

from .verdicts import named_sites

# The log densities are compared at about this many draws, spread over the chains.
NUM_EXACT_DRAWS = 200


def tensors_of(data, group):
    if not hasattr(data, group):
        return {}
    return {name: torch.as_tensor(np.array(each)) for name, each in data[group].data_vars.items()}


def mean_and_stderr(draws):
    """Chains are independent, so the spread of their means gives the standard error."""
    chain_means = draws.double().mean(1)
    return chain_means.mean(0), chain_means.std(0) / math.sqrt(len(draws))


class Export:
    def __init__(self, fit):
        self.fit = fit
        self.oracle = fit.oracle
        self.report = fit.report
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.data = fit.ask("to_arviz")
        for each in caught:
            warnings.warn(each.message, stacklevel=1)
        omissions = [each for each in caught if each.category.__name__ == "OmissionWarning"]
        self.omissions = " ".join(str(each.message) for each in omissions)
        self.posterior = tensors_of(self.data, "posterior")
        self.observed = self.oracle.sites_of("observed")

    def spread(self, draws):
        draws = draws.flatten(0, 1)
        return draws[torch.linspace(0, len(draws) - 1, NUM_EXACT_DRAWS).long()].double()

    def entries(self, group, may_omit=()):
        """Yield the name and the unmasked entries, in the last dimension, of each observed site."""
        found = tensors_of(self.data, group)
        leading = 0 if group == "observed_data" else 2
        for name, site in self.observed.items():
            subject = f"{group}/{name}"
            key = name if name in found else name.removesuffix("_observed")
            if not site.mask.any():
                self.report.require(key not in found, subject, "is wholly masked, but exported")
            elif key in found:
                shape = found[key].shape[leading:]
                entries = found[key].reshape(*found[key].shape[:leading], -1)
                if self.has_layout(subject, site, shape, self.data[group][key]):
                    yield name, entries
            elif self.report.require(name in may_omit, subject, f"is missing. {self.omissions}"):
                is_explained = group == "observed_data" or named_sites(self.omissions, [name])
                self.report.require(is_explained, subject, "is omitted without a warning")

    def has_layout(self, subject, site, shape, array):
        count = int(site.mask.sum())
        detail = f"shape {tuple(shape)} for {count} of the entries of {tuple(site.shape)}"
        if site.mask.all():
            # ArviZ gives an observed scalar one dimension.
            holds = shape == site.shape or (not site.shape and shape == (1,))
            return self.report.require(holds, subject, detail)
        if not self.report.require(shape.numel() == count, subject, detail):
            return False
        if site.mask.dim() == 1:
            rows = array[array.dims[-1]].values.tolist()
            expected = site.mask.nonzero().flatten().tolist()
            self.report.require(rows == expected, subject, f"rows {rows} for {expected}")
        return True

    def compare_posterior(self):
        exact = self.oracle.moments("run")
        self.fit.has_sites(self.posterior, self.oracle.sites_of("continuous"))
        for name, draws in self.posterior.items():
            self.fit.compare_latent(name, *mean_and_stderr(draws), exact[name])
        for name in self.oracle.coordinates:
            draws = self.posterior[name][:, :, self.oracle.meaningful(name)][..., 0].numpy()
            for diagnostic in (arviz.ess, arviz.rhat):
                value = float(diagnostic(draws))
                detail = f"{value} from chains of shape {draws.shape}"
                self.report.require(math.isfinite(value), f"ess and rhat of {name}", detail)

    def compare_densities(self):
        latents = self.oracle.sites_of("continuous")
        values = {name: self.spread(self.posterior[name])[:, None] for name in latents}
        lp = self.spread(tensors_of(self.data, "sample_stats")["lp"])
        self.report.exact("lp", lp, self.oracle.log_joint(values).logsumexp(1))
        exact = self.oracle.log_likelihood(values)
        for name, entries in self.entries("log_likelihood"):
            expected = exact[name][:, self.observed[name].mask]
            self.report.exact(f"log_likelihood/{name}", self.spread(entries), expected)

    def compare_observed_data(self):
        computed = self.oracle.computed_observations()
        for name, entries in self.entries("observed_data", may_omit=computed):
            site = self.observed[name]
            subject = f"observed_data/{name}"
            if self.report.require(name not in computed, subject, "depends on a latent"):
                self.report.exact(subject, entries, site.value.expand(site.shape)[site.mask])

    def compare_replicates(self):
        exact = self.oracle.replicates()
        without_sampler = [name for name, moments in exact.items() if moments is None]
        for name, entries in self.entries("posterior_predictive", may_omit=without_sampler):
            subject = f"posterior_predictive/{name}"
            if not self.report.require(exact[name] is not None, subject, "has no sampler"):
                continue
            # Left open: whether an outcome is drawn given its observed parent or a replicate of it.
            if name == "outcome" and "reading" in self.oracle.sites:
                continue
            moments = exact[name].select(self.observed[name].mask)
            self.report.mean(subject, *mean_and_stderr(entries), moments)
            self.report.estimate(
                f"variance of {subject}",
                *mean_and_stderr((entries - moments.mean) ** 2),
                moments.variance,
                moments.square_sd.maximum(moments.variance),
                moments.relative_error,
            )


def compare_arviz(fit):
    try:
        export = Export(fit)
    except ValueError as error:
        fit.report.refusal(error, fit.oracle.sites, is_allowed=False)
        return
    export.compare_posterior()
    export.compare_densities()
    export.compare_observed_data()
    export.compare_replicates()
