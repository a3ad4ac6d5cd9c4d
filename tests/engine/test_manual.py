"""The manual's examples run, and its tables leave nothing out."""

import json
import re
from pathlib import Path

import pytest

import engine
from engine.schema import methods

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    """Those that need a service are run by its own tests."""
    texts = (page.read_text(encoding="utf-8") for page in PAGES)
    found = (
        code for text in texts for code in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    )
    return [code for code in found if "Client" not in code]


@pytest.mark.parametrize("code", examples("json"), ids=range(len(examples("json"))))
def test_a_request_runs(code):
    request = {**json.loads(code), "seed": 1}
    if "level" in request:
        assert engine.backtest(request).days
        return
    if "rule" in request["portfolio"][0]:
        (price,) = engine.price(request).positions
        assert price.lower <= 8.075 <= price.upper < price.lower + 0.5  # Andersen and Broadie's.
        return
    figures = (
        engine.estimate(request).measures
        if "measures" in request
        else engine.price(request).positions
    )
    assert all(figure.converged for figure in figures)


@pytest.mark.parametrize("code", examples("python"), ids=range(len(examples("python"))))
def test_a_program_runs(code, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(code, {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def test_every_option_of_every_method_is_described():
    text = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    names = {name for method in methods.Method.__subclasses__() for name in method.model_fields}
    assert [name for name in names - {"type"} if f"`{name}`" not in text] == []


def test_every_link_between_pages_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]
