"""Positions, histories and curves, from files as people save them."""

import csv
import gzip
import io
import math
import zipfile
from datetime import date

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import engine
from service.files import dates, symbols
from service.files.numbers import read_number
from tests.service.file_support import (
    BOOK,
    CLOSES,
    DAYS,
    LAYOUTS,
    PLAIN,
    PRICES,
    VALUE,
    file,
    imported,
    rows,
    value,
)

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def refusal(*arguments, **options):
    with pytest.raises(engine.InvalidRequest) as refused:
        imported(*arguments, **options)
    return "\n".join(error.detail for error in refused.value.errors)


def codes(found):
    return {warning.code for warning in found.warnings} - {"read", "inferred"}


def workbook(table):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in table:
        book.active.append(row)
    book.save(data)
    return data.getvalue()


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_book_that_is_worth_what_it_says(layout):
    found = imported(LAYOUTS[layout])
    assert rows(found.request) == BOOK
    cash = 500 * (layout in ("statement", "schwab", "fidelity"))
    assert value(found.request) == pytest.approx(VALUE + cash, abs=0.01)
    assert codes(found) == set()


@pytest.mark.parametrize("layout", ["statement", "flex", "schwab", "fidelity"])
def test_a_broker_s_file_gives_its_date_and_account(layout):
    request = imported(LAYOUTS[layout], date=None).request
    assert request["market"]["valuation_date"] == "2026-12-18"
    assert all("7" in terms["book"] for terms in request["portfolio"])


@seeded
@given(
    layout=st.sampled_from(["occ", "fields"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "blank", "total", "comma", "brackets", "capitals"])),
)
def test_however_it_was_saved_a_table_is_the_same_book(layout, encoding, separator, ending, extras):
    header, *body = csv.reader(LAYOUTS[layout].splitlines())
    body = [[c.replace(".", ",") if "comma" in extras else c for c in row] for row in body]
    body = [["(4)" if c == "-4" and "brackets" in extras else c for c in row] for row in body]
    table = [[c.upper() for c in header] if "capitals" in extras else header, *body]
    table[2:2] = [[""] * len(header)] * ("blank" in extras)
    table += [["Total", *[""] * (len(header) - 1)]] * ("total" in extras)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=ending)
    writer.writerows([["My holdings"], []] * ("title" in extras) + table)
    request = imported(text.getvalue().encode(encoding)).request
    assert rows(request) == BOOK
    assert request["portfolio"][0].get("book") == ("Zürich" if layout == "occ" else None)


def test_a_workbook_with_typed_cells():
    header = ["Type", "Underlying", "Put/Call", "Strike", "Expiry", "Qty", "Price"]
    table = [["stock", "KLM", None, None, None, 1200, 78.4]]
    table += [
        ["option", a, side, k, date.fromisoformat(day), n, p]
        for _, a, side, k, day, n, _, p in BOOK[1:]
    ]
    assert rows(imported(workbook([["Holdings"], header, *table])).request) == BOOK


def test_stock_options_are_american_and_physical_and_index_options_european():
    text = PLAIN + "Zürich,SPXW  270319P06000000,1,95\n"
    assert "--spot SPX=PRICE" in refusal(text)
    portfolio = imported(text, spot=["SPX=6500"]).request["portfolio"]
    assert [(p["type"], p["asset"]) for p in portfolio[2:]] == [
        ("american", "KLM"),
        ("european", "SPX"),
    ]
    assert [p.get("settlement") for p in portfolio[2:]] == ["physical", "cash"]


def test_exotics_fit_in_a_row():
    text = """type,asset,assets,option,strike,maturity,quantity,kind,barrier,fixings,underlying,spot
barrier,A,,call,100,1,2,down_out,80,,,100
asian,B,,put,50,0.5,3,,,12,,50
basket,,A;B,call,100,1,1,,,,max,
"""
    portfolio = imported(text, volatility=["A=20%", "B=0.3"]).request["portfolio"]
    assert [portfolio[0]["barrier"], portfolio[1]["fixings"], portfolio[2]["assets"]] == [
        80,
        12,
        ["A", "B"],
    ]


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("Zürich,KLM,ten,78.40", "line 5, column 3 ('Qty')"),
        ("Zürich,KLM,,78.40", "line 5, column 3 ('Qty')"),
        ("Zürich,KLM   271319C00082500,1,3", "line 5, column 2 ('Ticker')"),
        ("Zürich,KLM   270319C0008,1,x", "line 5"),
        ("Zürich,,5,78.40", "line 5"),
    ],
)
def test_a_holding_that_cannot_be_read_is_an_error_and_never_dropped(row, said):
    assert said in refusal(PLAIN + row)


def test_what_stays_ambiguous_names_the_option_that_settles_it():
    text = "Ticker;Qty;Price\nKLM;1.200;78\n"
    assert "--decimal" in refusal(text)
    assert rows(imported(text, decimal="comma").request)[0][5] == 1200
    history = "Date,KLM\n01/02/2026,1\n02/03/2026,1.01\n03/04/2026,1.02\n"
    assert "--date-order" in refusal(history=[history])
    assert (
        imported(history=[history], date_order="dmy").request["history"]["dates"][0] == "2026-02-01"
    )


def test_a_price_with_no_volatility_is_named_and_the_position_kept():
    found = imported(PLAIN + "Zürich,KLM270319C00050000,1,2")
    assert (codes(found), len(found.request["portfolio"])) == ({"price_unmatched"}, 4)


PAIRS = list(zip(DAYS, CLOSES, strict=True))
YAHOO = "Date,Open,High,Low,Close,Adj Close,Volume\n" + "".join(
    f"12/{day[-2:]}/2026,1,1,1,{2 * close},{close},0\n" for day, close in reversed(PAIRS)
)
HISTORIES = {
    "wide": PRICES,
    "long": "date,ticker,close\n" + "".join(f"{d},KLM,{x}\n{d},Z,1\n" for d, x in PAIRS),
    "yahoo": file(YAHOO, "klm.csv"),
    "labelled": file(YAHOO, "download.csv", "KLM"),
    "fred": PRICES.replace("Date", "observation_date") + "2026-12-18,.\n",
    "gzip": file(gzip.compress(YAHOO.encode()), "KLM.csv.gz"),
    "zip": file(zipped({"KLM.csv": YAHOO, "Z.csv": YAHOO}), "all.zip"),
    "german": "Datum;KLM\n"
    + "".join(
        f"{d[-2:]}.12.2026;{x}\n".replace(f"{x}", f"{x:.2f}".replace(".", ",")) for d, x in PAIRS
    ),
    "workbook": workbook([["Date", "KLM"], *([date.fromisoformat(d), x] for d, x in PAIRS)]),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_a_history_in_any_layout(name):
    found = imported(history=[HISTORIES[name]])
    assert found.request["history"] == {"dates": DAYS, "prices": {"KLM": CLOSES}}
    assert codes(found) == set()


def test_a_series_that_names_no_asset_is_taken_only_with_a_warning():
    assert codes(imported(history=[file(YAHOO, "MSFT.csv")])) == {"series_assumed"}


def test_the_ecb_quotes_units_of_currency_for_a_euro():
    ecb = "Date,USD,JPY,CYP,\n2026-12-17,1.25,200,N/A,\n2026-12-16,1.2,150,N/A,\n"
    cash = "type,currency,quantity\ncash,EUR,100\ncash,JPY,1000\n"
    prices = imported(cash, history=[file(ecb, "eurofxref-hist.csv")], currency="USD").request[
        "history"
    ]["prices"]
    assert prices == {"EUR": pytest.approx([1.2, 1.25]), "JPY": pytest.approx([0.008, 0.00625])}


def test_a_swap_book_on_a_treasury_history_of_par_yields():
    treasury = (
        'Date,"6 Mo","1 Yr","2 Yr"\n12/18/2026,4,4,4\n12/17/2026,5,5,5\n12/16/2026,4.5,4.5,4.5'
    )
    swaps = "type,notional,side,fixed_rate,maturity\nswap,1000000,payer,4%,2028-12-18"
    assert "is its notional" in refusal(swaps.replace("maturity", "maturity,qty") + ",1")
    request = imported(swaps, curves=[treasury], rate=[], rate_model=["0.03,1%"]).request
    assert request["history"]["rates"]["USD"]["zero_rates"][1] == pytest.approx(
        [2 * math.log(1.025)] * 3
    )
    assert request["market"]["rate_model"]["volatility"] == 0.01
    request["history"]["method"] = "plain"
    # The first year's rate is fixed today, so the payer loses on the second alone.
    fall = 1.025**2 - 1.02**2
    assert engine.estimate(request).measures[0].estimate == pytest.approx(
        1e6 * fall / 1.02**4, rel=0.03
    )


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_size_is_limited_after_unpacking(pack, monkeypatch):
    monkeypatch.setattr("service.files.sheets.MAX_BODY_BYTES", 10_000)
    assert "limit" in refusal(history=[pack(PRICES.encode() + b"\n" * 20_000)])


@seeded
@given(
    cents=st.integers(-(10**12), 10**12),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    negative=st.sampled_from(["-{}", "({})", "{}-", "-${}", "−{} €"]),
)
def test_a_number_reads_back(cents, marks, negative):
    digits = f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert read_number(negative.format(digits) if cents < 0 else digits, None) == cents / 100


@seeded
@given(day=st.dates(date(2000, 1, 1), date(2068, 1, 1)), strike=st.integers(1, 10**8 - 1))
def test_dates_and_option_symbols_read_back(day, strike):
    for form in ("%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y", "%B %d, %Y"):
        assert day in dates.meanings(day.strftime(form)).values()
    found = symbols.listed_option(f"AB1   {day:%y%m%d}P{strike:08}")
    assert found == ("AB1", day, "put", strike / 1000)


@settings(seeded, max_examples=600)
@given(
    name=st.sampled_from([*LAYOUTS, "history"]),
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 6),
            st.binary(max_size=3) | st.text(',;"\n-.09eCP ', max_size=4).map(str.encode),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_file_is_read_or_refused_by_name(name, edits):
    data = LAYOUTS.get(name, YAHOO).encode()
    for share, cut, put in edits:
        data = data[: (at := int(share * len(data)))] + put + data[at + cut :]
    try:
        found = imported(history=[data]) if name == "history" else imported(data)
    except engine.InvalidRequest as refused:
        assert all(error.pointer and error.detail for error in refused.errors)  # noqa: PT017
    else:
        assert math.isfinite(value(found.request))
