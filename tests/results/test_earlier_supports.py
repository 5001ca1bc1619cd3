"""Results from before supports were enforced, and before a result kept its arguments."""

from pathlib import Path

import pytest

from tests.helpers import assert_near
from tests.released_supports import X, leaky, small_sampler, walled
from torch_coupled_hmc import ReliabilityWarning, Result

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_one_that_was_right_is_extended_in_its_own_coordinates():
    driver, old = small_sampler(walled), Result.load(FIXTURES / "walled_v3.npz")
    fresh = driver.run(X, X)
    extended = driver.extend(old, 200, X, X)
    gap = (extended.mean["slope"] - fresh.mean["slope"]).abs()
    assert gap < 4.5 * extended.stderr["slope"].hypot(fresh.stderr["slope"])
    with pytest.raises(ValueError, match="differs"):
        driver.extend(old, 8, X, X + 0.01)
    with pytest.warns(ReliabilityWarning, match="'is_on' should keep the run's posterior"):
        driver.predict(old, X[:1])
    # Extending has given it the arguments that it lacked.
    assert_near(driver.predict(extended, X[:1]), extended.mean["slope"], "y")


def test_one_that_was_wrong_opens_but_is_not_built_upon():
    old = Result.load(FIXTURES / "leaky_v3.npz")
    assert old.mean["x"] < 1
    with pytest.raises(ValueError, match="outside its supports"):
        small_sampler(leaky).extend(old, 8)
