"""A regression with known noise, whose posterior, predictions and evidence have closed forms."""

import pyro
import pyro.distributions as dist
import torch


def model(x, y=None):
    slopes = pyro.sample("slopes", dist.Normal(torch.zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(x)):
        fit = pyro.deterministic("fit", x @ slopes, event_dim=0)
        pyro.sample("y", dist.Normal(fit, 0.5), obs=y)


def data(num_rows=40, num_columns=3):
    x = torch.randn(num_rows, num_columns)
    return x, x @ torch.randn(num_columns) + 0.5 * torch.randn(num_rows)


def moments_of_fit(x, y, new_x):
    covariance = (torch.eye(x.shape[1]) + 4 * x.T @ x).inverse()
    return new_x @ covariance @ x.T @ y * 4, (new_x @ covariance * new_x).sum(1)


def log_evidence(x, y):
    return dist.MultivariateNormal(torch.zeros_like(y), x @ x.T + torch.eye(len(y)) / 4).log_prob(y)
