import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from scipy import stats

from tests.helpers import fixed, gaussian, normal_init, quick, sampler, skewed
from torch_coupled_hmc import CoupledMultinomialHMC
from torch_coupled_hmc.results.summary import student_quantile

LAW = stats.loggamma(2)


@pytest.fixture(params=["point", "trajectory"])
def from_far(request):
    """A run whose plain draws are far from the target."""
    options = {"k": 1, "m": 8, "lag": 2, "init": normal_init(1, -4.0), "estimator": request.param}
    return sampler(fixed(skewed), 4000, shard_size=2000, **options).run()


def test_later_expectations_are_corrected_like_the_streamed_one(from_far):
    torch.testing.assert_close(from_far.expectation(lambda x: x).replicates, from_far.replicates)
    estimate = from_far.expectation(lambda x: {"gamma": x.exp()})
    assert abs(estimate.mean["gamma"] - 2) < 4 * estimate.stderr["gamma"]


def test_quantiles_and_histograms_are_corrected(from_far):
    levels = [0.1, 0.5, 0.9]
    value, stderr = from_far.quantile(levels)
    assert ((value[:, 0] - torch.tensor(LAW.ppf(levels))).abs() < 4 * stderr[:, 0]).all()
    assert (stderr < 0.1).all()
    edges, mass, stderr = from_far.histogram(bins=[-9, -2, -1, 0, 1, 3])
    assert ((mass - torch.tensor(LAW.cdf(edges)).diff()).abs() < 4 * stderr).all()


def test_the_error_of_a_quantile_is_its_spread_over_runs():
    value, stderr = (
        quick(num_pairs=100, init=normal_init(200), k=15, m=30, lag=15).run().quantile(0.8)
    )
    z = (value - stats.norm.ppf(0.8)) / stderr
    assert abs(z.std() - 1) < 4 / (2 * 200) ** 0.5


def test_past_the_budget_the_estimates_stay_and_the_rest_explains():
    full, partial, bare = (quick(max_draw_bytes=size).run() for size in (2**28, 60_000, 500))
    assert partial._measure.num_bytes <= 60_000 < full._measure.num_bytes
    assert torch.equal(bare.replicates, full.replicates)
    by_points = quick(estimator="point").run().replicates
    torch.testing.assert_close(partial.expectation(lambda x: x).replicates, by_points)
    assert "No quantiles" in bare.summary()
    for call in (lambda: bare.expectation(torch.sin), lambda: bare.quantile(0.5), bare.to_arviz):
        with pytest.raises(RuntimeError, match="larger max_draw_bytes"):
            call()


@pytest.mark.parametrize("shard_size", [64, 10])
def test_the_first_pairs_keep_their_draws_when_all_cannot(shard_size):
    options = {"estimator": "point", "shard_size": shard_size, "k": 8, "m": 17}
    driver = quick(max_draw_bytes=9000, **options)
    result = driver.run()
    kept = result.expectation(lambda x: x).replicates
    assert 15 < len(kept) < 28 and result._measure.num_bytes <= 9000
    torch.testing.assert_close(kept, result.replicates[: len(kept)])
    assert result.get_samples(group_by_chain=True).shape == (len(kept), 10, 2)
    assert f"the {len(kept)} pairs that fit" in result.summary()
    assert torch.equal(driver.extend(result, 8).expectation(lambda x: x).replicates, kept)


def test_the_summary_leads_with_what_is_wrong():
    with pytest.warns(UserWarning, match="not finite"):
        summary = quick(h=torch.log).run().summary()
    assert summary.startswith("Warning: The estimate of x[0] is not finite")
    assert summary._repr_html_().startswith("<p><strong>Warning")


def test_with_an_h_later_functions_still_see_the_point():
    result = quick(h=lambda x: x.square().sum()).run()
    torch.testing.assert_close(result.expectation(lambda x: x).mean, quick().run().mean)
    value, stderr = result.quantile(0.5)
    assert abs(value - stats.chi2(2).median()) < 4 * stderr


def test_the_summary_is_aligned_short_and_escaped():
    result = quick(init=normal_init(50), h=lambda x: {"<b>": x[0], "wide": 1e6 + x}).run()
    summary = result.summary()
    table = summary.split("\n\n")[0].splitlines()
    assert len(table) == 1 + 1 + 11
    assert len({len(line) for line in table if "more" not in line}) == 1
    assert "... 40 more" in summary
    assert "wide[49]" in summary
    assert "wide[20]" in result.summary(None)
    assert abs(float(table[2].split()[1]) - result.mean["wide"][0]) < result.stderr["wide"][0] / 10
    assert "&lt;b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()


@pytest.mark.parametrize("degrees", [1, 2, 3, 9, 255])
def test_intervals_use_students_t(degrees):
    assert student_quantile(degrees) == pytest.approx(stats.t(degrees).ppf(0.975), rel=2e-3)


def test_plots_show_the_run():
    result = quick().run()
    assert result.plot.meeting_times().lines[0].get_ydata()[-1] == 0
    assert result.plot.bounds().lines[0].get_ydata()[0] == result.tv_bound(0)
    bars = result.plot.histogram("x[1]", bins=12).patches
    assert sum(bar.get_width() * bar.get_height() for bar in bars) == pytest.approx(1, abs=0.01)
    assert len(result.plot.distances(5).lines) == 5
    dots = result.plot.means().lines[0].get_xdata()
    torch.testing.assert_close(torch.tensor(dots.astype(float)), result.mean)
    pyplot.close("all")
    with pytest.raises(ValueError, match=r"as in 'x\[0\]'"):
        result.histogram("x")


@pytest.mark.parametrize("estimator", ["point", "trajectory"])
def test_arviz_gets_each_chain_in_order_with_a_caveat(estimator):
    pytest.importorskip("arviz")

    def draws(k, m):
        result = quick(fixed(gaussian), k=k, m=m, lag=20, estimator=estimator, shard_size=16).run()
        with pytest.warns(UserWarning, match="without the correction"):
            posterior = result.to_arviz()["posterior"]
        assert "without the correction" in posterior.attrs["note"]
        return posterior["x"].values

    assert draws(3, 12).shape == (64, 10, 2)
    assert (draws(3, 12)[:, 2] == draws(5, 5)[:, 0]).all()


def test_arviz_1_gets_names_without_slashes(monkeypatch):
    arviz = pytest.importorskip("arviz")
    if arviz.__version__.startswith("0."):  # the tree is xarray's, which both versions need
        monkeypatch.setattr(arviz, "__version__", "1.0.0")

    def model():
        mu = pyro.sample("part/mu", dist.Normal(5.0, 0.1).expand([2]).to_event(1))
        pyro.sample("part.mu", dist.Normal(-5.0, 0.1))
        with pyro.plate("part/rows", 3):
            pyro.sample("part/y", dist.Normal(mu[0], 1.0), obs=torch.full((3,), 5.0))

    driver = sampler(CoupledMultinomialHMC(model), 32)
    result = driver.run()
    with pytest.warns(UserWarning, match="'part/mu' is called 'part.mu_'"):
        tree = driver.to_arviz(result)
    posterior = tree["posterior"]
    assert (posterior["part.mu_"] > 4).all() and (posterior["part.mu"] < -4).all()
    assert tree["log_likelihood"]["part.y"].dims == ("chain", "draw", "part.rows")
    assert tree["observed_data"]["part.y"].dims == ("part.rows",)


def test_arviz_keeps_a_site_named_like_a_dimension():
    pytest.importorskip("arviz")
    start = {"draw": torch.zeros(()), "chain": torch.zeros(2), "chain_": torch.zeros(())}
    kernel = fixed(lambda point: sum(map(gaussian, point.values())))
    result = sampler(kernel, 4, initial_params=start, m=6).run()
    with pytest.warns(UserWarning, match="'draw' is called 'draw_'"):
        posterior = result.to_arviz()["posterior"]
    assert set(posterior.data_vars) == {"draw_", "chain__", "chain_"}
    assert posterior["chain__"].shape[2:] == (2,)
