"""The README and the manual: their code runs, their links lead somewhere, and their words hold."""

import ast
import re
import textwrap
from pathlib import Path

import pyro
import pytest
import torch

import torch_coupled_hmc
from tests.helpers import z_score
from torch_coupled_hmc.results.storage import FORMAT_VERSION

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.rst", *ROOT.glob("docs/*.md")]
}


def blocks_of(name):
    if name.endswith(".rst"):
        found = re.findall(r"code-block:: python\n((?:\n|    .*\n)+)", PAGES[name])
        return [textwrap.dedent(block) for block in found]
    return re.findall(r"```python\n(.*?)```", PAGES[name], re.DOTALL)


def has_mean(site, value):
    def check(names):
        mean, stderr = names["result"].mean, names["result"].stderr
        if site is not None:
            mean, stderr = mean[site], stderr[site]
        assert ((mean - value).abs() < 4.5 * stderr).all()

    return check


def check_readme(names):
    assert abs(names["result"].mean["slope"] - 2) < 0.1 and not names["result"].warnings
    assert (names["means"] - 1.5).abs().max() < 4.5 * 0.03


def check_paper(names):
    assert z_score(names["times"], 50.2) < 4.5


def check_tutorial(names):
    assert names["prediction"].mean["crop"].tolist() == pytest.approx([4.41, 6.64], abs=0.02)
    assert names["evidence"].value - names["idle_evidence"].value == pytest.approx(13.8, abs=0.1)
    assert names["ranking"].index[0] == "fertiliser"
    assert names["result"].quantile([0.05, 0.95]).value["gain"].tolist() == pytest.approx(
        [0.83, 1.40], abs=0.03
    )


def check_gradients(names):
    found = [pyro.param("loc").item(), pyro.param("scale").item()]
    assert found == pytest.approx([1.40, 1.57], abs=0.1)
    assert names["y"].grad.tolist() == pytest.approx([0.71, 0, 0, 0, 0, 0], abs=0.25)


def check_logging(names):
    logger = names["logging"].getLogger("torch_coupled_hmc")
    assert logger.isEnabledFor(names["logging"].INFO)
    logger.setLevel(names["logging"].NOTSET)


def check_ordinary_draws(names):
    assert names["samples"].shape[0] == 8 and "result" not in names


# What each page's code must have found.
CHECKS = {
    "README.rst": check_readme,
    "fast-paths.md": check_logging,
    "from-nuts.md": has_mean("mu", 1.5),
    "gradients.md": check_gradients,
    "large-runs.md": has_mean("mu", 1.5),
    "models.md": has_mean(None, 1.5),
    "paper.md": check_paper,
    "results.md": has_mean("mu", 1.5),
    "tutorial.md": check_tutorial,
    "warnings.md": check_ordinary_draws,
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.thorough) if name == "tutorial.md" else name
        for name in sorted(filter(blocks_of, PAGES))
    ],
)
def test_the_code_of_a_page_runs_as_pasted(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.basicConfig", lambda: None)
    torch.set_default_dtype(torch.float32)
    exec("\n".join(blocks_of(name)), names := {})
    CHECKS[name](names)


def test_the_readmes_links_lead_to_headings():
    """Sphinx checks those of the other pages."""
    links = re.findall(r"(?:<|image:: )(docs/[^>#\s]+)(?:#([^>]+))?", PAGES["README.rst"])
    assert len(links) > 10
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[Path(path).name], re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}


def test_the_messages_that_the_manual_quotes_exist():
    strings = [
        node.value
        for path in (ROOT / "torch_coupled_hmc").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    source = " ".join(strings).lower()
    tables = re.findall(r"\| The message says .*\n.*\n((?:\|.*\n)+)", "".join(PAGES.values()))
    cells = [row.split("|")[1].strip() for table in tables for row in table.splitlines()]
    phrases = [phrase for cell in cells for phrase in cell.split(", or ")]
    assert len(phrases) > 60
    assert not [phrase for phrase in phrases if phrase.lower() not in source]


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"\.\. auto\w+:: (?:torch_coupled_hmc\.)?(\w+)", PAGES["api.md"]))
    assert set(torch_coupled_hmc.__all__) <= listed


def test_the_table_of_formats_has_this_release():
    row = f"| {torch_coupled_hmc.__version__} | {FORMAT_VERSION} | 1 to {FORMAT_VERSION} |"
    assert row in PAGES["results.md"]
