"""The manual's commands and clients run, and its tables of the service leave nothing out."""

import json
import os
import re
import subprocess
import sysconfig

import pytest

import engine
from benchmarks.service_harness import ROOT, environment
from service.kinds import FIRST_EXAMPLE
from service.settings import Settings

ADDRESS = "http://127.0.0.1:8000"
PAGES = {
    page.stem: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
}
OPERATIONS = PAGES["operations"]


def examples(name, language):
    """Return a page's, but for the README's call of make, which is what runs these tests."""
    found = re.findall(rf"```{language}\n(.*?)```", PAGES[name], re.DOTALL)
    return [code for code in found if not code.startswith("make")]


@pytest.mark.parametrize("name", sorted(name for name in PAGES if examples(name, "sh")))
def test_a_page_s_commands_run_in_turn(name, service, program, tmp_path):
    program("curl")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = "".join(examples(name, "sh")).replace(ADDRESS, service.url).replace(".venv/bin/", "")
    variables = environment(url=service.url) | {"NO_PROXY": "127.0.0.1"}
    variables["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), variables["PATH"]])
    command = ["bash", "-euo", "pipefail", "-c", script]
    printed = subprocess.check_output(command, cwd=tmp_path, env=variables, text=True)
    assert "VaR 99%" in printed or "request" in json.loads((tmp_path / "imported.json").read_text())


def printed_by(name, service, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    (code,) = (code for code in examples(name, "python") if "Client" in code)
    exec(code.replace(ADDRESS, service.url), {})
    return capsys.readouterr().out.split()


def test_the_programs_that_use_the_client_run(service, monkeypatch, capsys):
    using = {name for name in PAGES if "Client" in "".join(examples(name, "python"))}
    assert using == {"guide", "books"}
    (here, *_) = engine.estimate(json.loads(FIRST_EXAMPLE.read_bytes())).measures
    for name, first_word in (("guide", "succeeded"), ("books", "var")):
        word, var, *_ = printed_by(name, service, monkeypatch, capsys)
        assert (word, float(var)) == (first_word, pytest.approx(here.estimate, rel=0.03))


def test_every_setting_and_metric_is_listed(service):
    metrics = re.findall(
        r"^# TYPE nestrisk_(\w+) ", service.http.get("/metrics").text, re.MULTILINE
    )
    names = [*map(str.upper, Settings.model_fields), *metrics]
    missing = [name for name in names if not re.search(rf"`{name}[`{{]", OPERATIONS)]
    assert [name for name in missing if not name.endswith("_created")] == []
