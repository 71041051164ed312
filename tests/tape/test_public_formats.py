import datetime as dt
import random
import shutil
from collections import Counter

import pytest
from support import compute
from tape.forms import rows_of, save, small_book, typed, write

from lossbook.errors import ConfigError, InputError
from lossbook.tape._auth099 import ROOT, Auth099
from lossbook.tape._ex102 import FIELDS, store_ex102

SPACE = "http://www.sec.gov/edgar/document/absee/autoloan/assetdata"


def asset(number, day, balance, *more, deal="A", amount=9000, rate=0.12, score="None"):
    fields = [
        ("assetTypeNumber", deal),
        ("assetNumber", number),
        ("reportingPeriodEndingDate", day),
        ("originationDate", "02/2019"),
        ("originalLoanAmount", amount),
        ("originalLoanTerm", 60),
        ("originalInterestRatePercentage", rate),
        ("obligorCreditScore", score),
        ("reportingPeriodActualEndBalanceAmount", balance),
        *more,
    ]
    return "<assets>" + "".join(f"<{n}>{v}</{n}>" for n, v in fields if v is not None) + "</assets>"


def exhibit(*assets):
    return f'<?xml version="1.0"?><assetData xmlns="{SPACE}">{"".join(assets)}</assetData>'


def test_ex102_events_recoveries_and_deals(tmp_path):
    long, code = "210298229996354301", "zeroBalanceCode"
    files = {
        "jan.xml": exhibit(asset(long, "01-31-2020", 5000), asset("7", "01-31-2020", 100)),
        "jan-b.xml": exhibit(asset("7", "01-31-2020", 200, deal="B", amount=500)),
        "feb.xml": exhibit(
            asset(
                long, "02-29-2020", None, (code, 1), (code, 4), ("repossessedProceedsAmount", -300)
            ),
            asset("7", "02-29-2020", -0.4, (code, 1), ("chargedoffPrincipalAmount", 2)),
        ),
        "may.xml": exhibit(
            asset(
                long,
                "05-31-2020",
                0,
                ("recoveredAmount", 2500),
                ("repossessedProceedsAmount", 2000),
            ),
            asset(long, "06-30-2020", 0, ("chargedoffPrincipalAmount", -40)),
        ),
    }
    results = typed(write(tmp_path, files))
    assert rows_of(results, "typed_loans", "loan_id", "amount_financed", "credit_score") == [
        (long, 9000, None),
        ("A:7", 9000, None),
        ("B:7", 500, None),
    ]
    assert rows_of(results, "typed_performance", "status", "balance") == [
        ("active", 5000),
        *[("written_off", 0)] * 3,
        *[("active", 100), ("settled", 0), ("active", 200)],
    ]
    flows = rows_of(results, "typed_cashflows", "kind", "amount")
    assert flows == [("cost", 300), ("payment", 2500), ("sale", 2000), ("payment", 40)]
    choices = {"proceeds_in_recoveries": True, "reversals_are_recoveries": False}
    flows = rows_of(
        typed(tmp_path, {"tape": {"abs_ee": choices}}), "typed_cashflows", "kind", "amount"
    )
    assert flows[-2:] == [("payment", 500), ("sale", 2000)]
    assert sum(-amount if kind == "cost" else amount for kind, amount in flows) == 2500


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE assetData [<!ENTITY a "b">]><assetData>&a;</assetData>', "has a DOCTYPE"),
        (exhibit(asset("1", "01-31-2020", 5))[:-20], "not well-formed"),
        (exhibit().replace("autoloan", "autolease"), "not an EX-102 file of auto loans"),
        (exhibit("<a>" * 30), "nests elements"),
        (exhibit(asset("1" * 3_000_000, "", 0)), "record 1 is over the limit"),
    ],
    ids=range(5),
)
def test_bad_xml_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        store_ex102(write(tmp_path, {"a.xml": text}) / "a.xml", "a.xml", tmp_path / "a.parquet")


def test_ex102_units_by_deal_blank_balances_and_other_files(tmp_path):
    business = ("obligorCreditScoreType", "Commercial Bureau")
    assets = [
        asset(number, day, balance, *more, **terms)
        for number, more, terms in (
            ("1", [], {"rate": 0.049, "score": 700}),
            ("2", [business], {"deal": "B", "rate": 4.9, "score": 85}),
            ("3", [("paymentTypeCode", 1)], {"deal": "B", "rate": 0.9}),
        )
        for day, balance in (
            ("01-31-2020", 900),
            ("02-29-2020", None if number == "1" else 800),
            ("03-31-2020", 700),
        )
    ]
    remarks = "<comments><commentData><fieldName>assetNumber</fieldName></commentData></comments>"
    write(tmp_path, {"ex102.xml": exhibit(*assets), "ex103.xml": remarks})
    results = compute(tmp_path, "loans")
    columns = ("apr", "credit_score", "commercial_score", "payment_frequency")
    assert rows_of(results, "loans", *columns) == [
        (0.049, 700, None, None),
        (0.049, None, 85, None),
        (0.009, None, None, "fortnightly"),
    ]
    assert rows_of(results, "quarantine", "rule", "loan_id") == [("no_balance", "1")]
    assert rows_of(results, "tape_shape", "shape") == ["monthly"]


def test_ex102_fields_are_the_schemas(shared_data):
    from lxml import etree

    schema = etree.parse(shared_data / "specs" / "eis_ABS_AutoLoanAssetData.xsd")
    assert schema.xpath("//*[@name='ASSET_TYPE']//*[local-name()='element']/@name") == FIELDS


def test_the_americredit_filings(shared_data, tmp_path):
    shutil.copy(shared_data / "abs-ee" / "americredit.csv", tmp_path)
    totals = rows_of(compute(tmp_path, "loans"), "tape_totals", "code", "rows")
    assert totals[-3:] == [("active", 19), ("settled", 36), ("written_off", 19)]


@pytest.mark.parametrize("names", [False, True])
def test_esma_statuses_no_data_codes_and_cumulative_recoveries(tmp_path, names):
    codes = "AUTL1,AUTL2,AUTL6,AUTL24,AUTL26,AUTL29,AUTL40,AUTL30,AUTL70,AUTL76,AUTL77,AUTL38,own"
    titles = (
        "Unique Identifier,Original Underlying Exposure Identifier,Data Cut-Off Date,"
        "Origination Date,Original Term,Original Principal Balance,Current Interest Rate,"
        "Current Principal Balance,Account Status,Cumulative Recoveries,Sale Price,"
        "Balloon Amount,own"
    )
    rows = [
        f"D,{loan},2022-{month:02}-28,2021-06-15,48,9000 EUR,5.25,{rest},ND4-2023-01-01,{flag}"
        for loan, month, rest, flag in (
            (1, 1, "8000,ARRE,ND5,ND5", "N"),
            (1, 2, "8000,DFLT,0,ND5", "N"),
            (1, 3, "3000,DFLT,4700,5000", "N"),
            (1, 4, "3000,DFLT,ND1,5000", "N"),
            (1, 5, "0,RDMD,4900,5000", "N"),
            (2, 1, "0,REBR,ND5,ND5", "N"),
            (3, 1, "0,RDMD,ND5,ND5", "Y"),
        )
    ]
    write(
        tmp_path,
        {"annex5.csv": "\n".join([titles] if names else [codes, titles]) + "\n" + "\n".join(rows)},
    )
    own_flag = {"sql": "if(own = 'Y', 'vt', AUTL70)"}
    results = typed(tmp_path, {"tape": {"performance": {"columns": {"status": own_flag}}}})
    assert set(rows_of(results, "typed_loans", "apr", "balloon", "problem")) == {
        (0.0525, None, None)
    }
    statuses = rows_of(results, "typed_performance", "status")
    assert statuses == ["active", *["default"] * 3, "settled", "removed", "vt"]
    flows = rows_of(results, "typed_cashflows", "kind", "amount")
    assert flows == [("cost", 300), ("sale", 5000), ("payment", 200)]


def test_an_esma_write_off_is_no_cash_however_it_ends(tmp_path):
    # Each month's balance, status, default, loss allocated, recoveries and sale price.
    default, sold = "10000,DFLT,10000,0,0,ND5", "6000,DFLT,10000,0,4000,4000"
    endings = {
        "a": [default, sold, "0,DFLT,10000,6000,4000,4000"],
        "b": [default, sold, "ND5,RDMD,10000,6000,4000,4000"],
        "c": ["0,DFLT,10000,10000,0,ND5", *["0,DFLT,10000,6000,4000,4000"] * 2],
        "d": [default, sold, "0,REDF,10000,6000,4000,4000"],
        "e": [default, default, "0,DFLT,10000,6000,ND5,ND5"],
    }
    rows = [
        f"D,{loan},2022-0{month}-28,2021-12-15,48,10000,0.5,{rest}"
        for loan, months in endings.items()
        for month, rest in enumerate(["10000,PERF,ND5,ND5,ND5,ND5", *months], 1)
    ]
    header = ",".join(f"AUTL{n}" for n in (1, 2, 6, 24, 26, 29, 40, 30, 70, 72, 74, 76, 77))
    results = compute(write(tmp_path, {"esma.csv": "\n".join([header, *rows])}), "workouts")
    assert set(rows_of(results, "loans", "apr")) == {0.005}
    assert rows_of(results, "workouts", "realised_lgd") == [pytest.approx(0.6, abs=0.005)] * 5


def auth_099(kind="AutomblLn"):
    def money(element, amount):
        return f'<{element}><Val><Amt Ccy="EUR">{amount}</Amt></Val></{element}>'

    fields = (
        "<OrgtnDt><Dt>2021-06-15</Dt></OrgtnDt><OrgnlTerm><Nb>48</Nb></OrgnlTerm>"
        f"<BalDtls>{money('CurPrncplBal', 8000)}{money('OrgnlPrncplBal', 9000)}</BalDtls>"
        "<BllnAmt><NoDataOptn><NoData4><Dt>2023-01-01</Dt></NoData4></NoDataOptn></BllnAmt>"
        "<CurRate><Rate>0.9</Rate></CurRate><AcctSts>ARRE</AcctSts>"
        "<ArrearsDtls><NbOfDaysInArrears>31</NbOfDaysInArrears></ArrearsDtls>"
    )
    return (
        f'<Document xmlns="urn:esma:xsd:DRAFT1auth.099.001.04"><{ROOT}><NewCrrctn><ScrtstnRpt>'
        "<ScrtstnIdr>D</ScrtstnIdr><CutOffDt>2022-01-31</CutOffDt><UndrlygXpsrRcrd><UndrlygXpsrId>"
        "<OrgnlUndrlygXpsrIdr>007</OrgnlUndrlygXpsrIdr></UndrlygXpsrId>"
        f"<UndrlygXpsrData><{kind}><PrfrmgLn>{fields}</PrfrmgLn></{kind}></UndrlygXpsrData>"
        f"</UndrlygXpsrRcrd></ScrtstnRpt></NewCrrctn></{ROOT}></Document>"
    )


def test_auth_099_is_read_as_annex_5(tmp_path):
    results = typed(write(tmp_path, {"report.xml": auth_099()}))
    terms = ("loan_id", "amount_financed", "apr", "balloon", "currency", "problem")
    assert rows_of(results, "typed_loans", *terms) == [("007", 9000, 0.009, None, "EUR", None)]
    assert rows_of(results, "typed_performance", "balance", "days_past_due") == [(8000, 31)]
    with pytest.raises(InputError, match="CsmrLn is not an automobile loan"):
        typed(write(tmp_path, {"report.xml": auth_099("CsmrLn")}))


def test_damaged_auth_099_is_read_or_refused_by_name(tmp_path):
    rng, whole, outcomes = random.Random(5), auth_099(), set()
    for _ in range(200):
        at = rng.randrange(len(whole))
        text = whole[:at] + rng.choice(["", "<", "<Sgn>false</Sgn>", "7"]) + whole[at:]
        (tmp_path / "a.xml").write_text(text[: rng.choice([None, None, at])])
        try:
            outcomes.add(len(Auth099("a.xml").store(tmp_path / "a.xml", tmp_path / "a").names))
        except InputError as error:
            outcomes.add(str(error)[:5])
    assert outcomes == {len(Auth099.fields), "a.xml"}


def test_the_published_fannie_mae_files(shared_data):
    results = typed(shared_data / "as-published" / "fannie-mae")
    ended = Counter(dict(rows_of(results, "typed_performance", "loan_id", "status")).values())
    assert ended == {"active": 23, "removed": 3, "settled": 138, "written_off": 12}
    assert not any(rows_of(results, "typed_performance", "problem"))


def test_fannie_maes_one_file_layout(tmp_path):
    # By position in the glossary, from 1.
    terms = {2: "000097473077", 4: "R", 8: "6.000", 10: "200000.00", 13: "360", 14: "122019"}
    lost = {44: "09", 46: "199000.00", 53: "032020", 54: "1500.00", 59: "150000.00"}
    months = [
        {3: "012020", 12: "0.00", 40: "00"},
        {3: "022020", 12: "199800.00", 40: "01", 102: "F"},
        {3: "032020", 12: "0.00", 40: "XX", **lost},
    ]
    lines = ("|".join((terms | month).get(n, "") for n in range(1, 109)) for month in months)
    results = typed(write(tmp_path, {"2020Q1.csv": "\n".join(lines)}))
    assert rows_of(results, "typed_loans", "apr", "problem") == [(0.06, None)]
    assert rows_of(results, "typed_performance", "balance", "status", "instalments_overdue") == [
        (200_000, "active", 0),
        (199_800, "active", 1),
        (199_000, "written_off", None),
    ]
    assert rows_of(results, "typed_performance", "forborne")[1]
    flows = rows_of(results, "typed_cashflows", "kind", "amount")
    assert flows == [("cost", 1500), ("sale", 150_000)]
    assert any("untested on real files" in note.text for note in results.notes)


def series(results):
    found = {}
    for name, month, value in rows_of(results, "typed_macro", "series", "month", "value"):
        found.setdefault(name, {})[f"{month:%Y-%m}"] = value
    return found


def test_macro_exports_come_to_months_as_they_were_known(tmp_path):
    files = {
        "old.csv": "DATE,UNRATE\n2022-01-01,4.0\n2022-02-01,.\n2022-03-01,3.6\n2022-04-01,3.5",
        "gdp.csv": "observation_date,GDP\n2021-10-01,1\n2022-01-01,2\n2022-04-01,3",
        "daily.csv": "observation_date,DFF\n2022-01-03,1\n2022-01-04,2\n2022-01-05,6",
        "ons.csv": '"Title","x"\n"CDID","AB12"\n"Notes",\n"2021","9"\n"2021 Q4","7"\n"2022 Q1","8"',
        "half.csv": "observation_date,SEMI\n2020-07-01,4\n2021-01-01,5\n2021-07-01,6",
        "lending.csv": "Date,Quarterly lending [a] LPQAUYN\n31 Mar 22,2\n31 Dec 21,1\n30 Sep 21,0",
        "boe.csv": "Date Changed,Rate\n17-Mar-22,0.75\n3-Mar-22,0.5\n16-Dec-21,0.25",
    }
    tape = write(save(small_book(), tmp_path), files)
    macro = {"publication_lag": {"jobless": 1}, "columns": {"jobless": "UNRATE"}}
    quarters = {"2021-12": 1, "2022-01": 1, "2022-02": 1, "2022-03": 2, "2022-04": 2}
    found = series(typed(tape, {"tape": {"macro": macro}}, "2022-04"))
    assert list(found.pop("semi").values()) == [4] * 6 + [5] * 6 + [6] * 5
    assert found == {
        "lpqauyn": dict.fromkeys(("2021-09", "2021-10", "2021-11"), 0) | quarters,
        "jobless": {"2022-02": 4.0, "2022-04": 3.6},
        "gdp": quarters,
        "dff": {"2022-01": 3},
        "ab12": {month: value + 6 for month, value in quarters.items()},
        "bank_rate": {month: 0.25 if value == 1 else 0.75 for month, value in quarters.items()},
    }
    with pytest.raises(ConfigError, match="names cpi, which no file has"):
        typed(tape, {"tape": {"macro": {"publication_lag": {"cpi": 1}}}})


def test_the_real_macro_exports(shared_data, tmp_path):
    shutil.copytree(shared_data / "macro", save(small_book(), tmp_path) / "macro")
    found = series(typed(tmp_path, as_of=dt.date(2026, 2, 1)))
    assert (found["unrate"]["2000-01"], found["unrate"]["2020-04"]) == (4.0, 14.8)
    assert (found["mgsx"]["2025-07"], len(found["mgsx"])) == (4.8, 654)
    rate = found["bank_rate"]
    assert [rate[month] for month in ("1975-01", "2012-06", "2026-02")] == [11, 0.5, 3.75]
