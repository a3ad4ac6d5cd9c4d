"""The report and Swagger UI, in a real browser that can reach nothing but the service."""

import json
import re
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

import engine
from benchmarks.service_harness import ROOT, small_job
from engine.book.requests import RiskRequest
from engine.jobs.reader import read_request
from service.figures import Row
from service.report import render

AWKWARD = "<script>alert(1)</script> $x^$ Zürich 東京 {{7*7}}"


def test_an_example_runs_from_swagger_ui_and_its_report_opens(page, service):
    page.goto(f"{service.url}/docs")
    operation = page.locator(".opblock", has_text="/v1/risk")
    operation.locator(".opblock-summary-control").click()
    examples = operation.locator(".opblock-section-request-body .examples-select select")
    examples.select_option(label="Desk with stress and contributions")
    expect(operation.locator("textarea")).to_have_value(re.compile("Bank run"))
    operation.get_by_role("button", name="Execute").click()

    answer = operation.locator(".live-responses-table .response")
    expect(answer.locator(".response-col_status")).to_have_text("200", timeout=40_000)
    job = json.loads(answer.locator(".highlight-code pre").inner_text())
    assert job["status"] == "succeeded"

    page.goto(f"{service.url}/v1/jobs/{job['id']}/report")
    var = job["result"]["measures"][0]
    shown = page.get_by_role("row", name="VaR 95%").locator(".number").all_inner_texts()
    assert [float(text.replace(",", "")) for text in shown] == pytest.approx(
        [var["estimate"], var["lower"], var["upper"]], rel=1e-3
    )
    for heading in ("Loss distribution", "Contributions to ES", "under stress", "Convergence"):
        expect(page.get_by_role("heading", name=heading)).to_be_visible()
    expect(page.get_by_text(job["result"]["method"]["reason"])).to_be_visible()
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") >= 1


def test_a_callers_text_is_shown_as_text(page, service):
    request = small_job() | {"contributions": "position", "stress": [{"name": AWKWARD}]}
    request["portfolio"][0]["id"] = AWKWARD
    job = service.submit(request, headers={"Prefer": "wait=60"})
    page.goto(f"{service.url}/v1/jobs/{job['id']}/report")
    expect(page.get_by_role("cell", name=AWKWARD, exact=True)).to_have_count(3)
    expect(page.locator("script")).to_have_count(0)


def test_a_backtest_s_report_plots_the_losses_and_lists_the_exceptions(page, service):
    losses = {"2026-12-15": 1, "2026-12-16": 7.5, "2026-12-17": -2}
    series = [{"date": day, "var": 5, "loss": loss} for day, loss in losses.items()]
    request, wait = {"level": 0.99, "series": series}, {"Prefer": "wait=60"}
    job = service.submit(request, "/v1/backtests", headers=wait)
    page.goto(f"{service.url}/v1/jobs/{job['id']}/report")
    assert page.get_by_alt_text("exceptions marked").evaluate("image => image.naturalWidth")
    assert page.locator(".listing td").all_inner_texts() == ["2026-12-16", "5", "7.5"]


def report(request):
    request = read_request(RiskRequest, request)
    return render(request, engine.estimate(request))


def test_a_riskless_book_has_a_report():
    request = small_job()
    request["portfolio"].append(request["portfolio"][0] | {"quantity": -1})
    assert "2 of 2 measures reached" in report(request)


def test_warnings_are_reported():
    request = json.loads((ROOT / "examples" / "own-scenarios.json").read_text())
    assert re.search(r'class="warnings">\s*<li>', report(request))


@pytest.mark.parametrize(
    ("estimate", "half_width", "shown"),
    [
        (1.220533, 0.0064, "1.2205"),
        (1234567.89, 5000, "1,234,568"),
        (0.0000213, 0.000002, "0.0000213"),
        (1.66911974, 0, "1.66912"),
        (-1e-9, 0.5, "0.00"),
        (0, 0, "0"),
    ],
)
def test_a_figure_is_rounded_to_suit_its_bounds(estimate, half_width, shown):
    bounds = {"lower": estimate - half_width, "upper": estimate + half_width}
    assert Row("", SimpleNamespace(estimate=estimate, **bounds)).numbers[0] == shown
