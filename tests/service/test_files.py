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


@pytest.mark.parametrize(
    ("table", "held"),
    [
        ("Symbol,Description,Qty\nVTI,Total Stock Market ETF,100\nSUM,Summit,5", [100, 5]),
        ("Account,Symbol,Qty,Price\nA,VTI,100,20\nA,SUM,5,30\nTotal,,105,50", [100, 5]),
        ("Symbol,Qty,Trade Date\nVTI,100,2026-01-02\nSUM,5,2026-01-05", [100, 5]),
        ("Symbol,Qty\nVTI,100\nSUM,5\nSPAXX**,5000", [100, 5, 5000]),
    ],
)
def test_a_holding_that_looks_like_something_else_is_kept(table, held):
    request = imported(table, spot=["VTI=20", "SUM=30"]).request
    assert [terms["quantity"] for terms in request["portfolio"]] == held


def test_some_foreign_cash_does_not_set_the_book_s_currency():
    table = "type,symbol,quantity,price,currency\nstock,KLM,10,200,\ncash,,1000,,EUR"
    assert value(imported(table, spot=["EUR=1.1"]).request) == pytest.approx(3100)


def test_a_row_of_units_is_not_taken_for_the_header():
    history = imported(history=[PRICES.replace("KLM\n", "KLM\n,USD\n")]).request["history"]
    assert history["prices"] == {"KLM": CLOSES}


def test_an_exchange_rate_that_is_quoted_the_other_way_is_turned_or_refused():
    yen, rates = "type,quantity,currency\ncash,1000,JPY\ncash,1,USD", PRICES.replace("KLM", "Close")
    request = imported(yen, history=[file(rates, "JPY=X.csv", "JPY")]).request
    assert request["history"]["prices"]["JPY"] == pytest.approx([1 / each for each in CLOSES])
    unnamed = [file(rates, "rates.csv", "JPY")]
    assert "call that series USDJPY" in refusal(yen, history=unnamed, spot=["JPY=0.0128"])


OPTION_ROW = "KLM,Put,70,2027-01-15,-3,0.45,78.4"
SAVED = {
    "no symbol": (f"Underlying,Put/Call,Strike,Expiry,Contracts,Premium,Spot\n{OPTION_ROW}", -135),
    "a type": (
        f"Type,Symbol,Right,Strike,Expiry,Contracts,Price,Spot\nAmerican,{OPTION_ROW}",
        -135,
    ),
    "two days": ("As Of,Symbol,Qty,Price\n2026-12-18,A,3,5\n2026-12-17,A,100,5", 15),
    "L/S": ("Ticker,L/S,Qty,Price\nA,S,100,50\nB,L,100,10", -4000),
    "a short table": ("Symbol,Qty,Price\nA,9,5\n\nShort positions\nSymbol,Qty,Price\nB,2,5", 35),
    "lots alone": ("Symbol,Qty,Price,LevelOfDetail\nA,2,5,SUMMARY\nA,2,5,LOT\nB,1,7,LOT", 17),
    "cash": ("Symbol,Description,Qty,Price,Market Value\nA,x,1,5,5\n,Cash,,,20", 25),
    "pending": ("Symbol,Qty,Price,Change,Market Value\nA,1,5,0,5\nPending Activity,,,-2,", 3),
    "signs": ("Ticker,Qty,Price\nA,1,$50.00\nB,1,€10.00", 61),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_is_worth_what_its_author_meant(name):
    table, worth = SAVED[name]
    request = imported(table, spot=["EUR=1.1"] * (name == "signs")).request
    assert value(request) == pytest.approx(worth, abs=0.01)


def test_money_is_not_read_as_shares():
    assert "needs its number of shares" in refusal("Ticker,Notional,Price\nA,1000000,50")


def test_series_side_by_side_keep_their_own_dates():
    table = "Date,KLM,Date,B\n2026-12-15,1,2026-12-16,5\n2026-12-16,2,2026-12-17,6\n2026-12-17,3,,"
    history = imported("Symbol,Qty,Vol\nKLM,1,0.2\nB,1,0.2", history=[table]).request["history"]
    assert history["prices"] == {"KLM": [1, 2, 3], "B": [None, 5, 6]}


def test_weekends_that_repeat_friday_are_no_trading_days():
    table = "Date,KLM\n2026-12-10,77\n2026-12-11,78\n2026-12-12,78\n2026-12-13,78\n2026-12-14,79"
    assert imported(history=[table]).request["history"]["prices"] == {"KLM": [77, 78, 79]}
