import datetime as dt
import shutil

import pytest
from support import compute
from tape.forms import rows_of, save, small_book, typed, write

from lossbook.errors import ConfigError, InputError
from lossbook.tape._ex102 import FIELDS, store_ex102

SPACE = "http://www.sec.gov/edgar/document/absee/autoloan/assetdata"


def asset(number, day, balance, *more, deal="A", amount=9000):
    fields = [
        ("assetTypeNumber", deal),
        ("assetNumber", number),
        ("reportingPeriodEndingDate", day),
        ("originationDate", "02/2019"),
        ("originalLoanAmount", amount),
        ("originalLoanTerm", 60),
        ("originalInterestRatePercentage", 0.12),
        ("obligorCreditScore", "None"),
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
        "boe.csv": "Date Changed,Rate\n17-Mar-22,0.75\n3-Mar-22,0.5\n16-Dec-21,0.25",
    }
    tape = write(save(small_book(), tmp_path), files)
    macro = {"publication_lag": {"jobless": 1}, "columns": {"jobless": "UNRATE"}}
    quarters = {"2021-12": 1, "2022-01": 1, "2022-02": 1, "2022-03": 2, "2022-04": 2}
    assert series(typed(tape, {"tape": {"macro": macro}}, "2022-04")) == {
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
