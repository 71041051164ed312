"""The monthly report of the demo book, as a file and in a browser."""

import copy
import datetime as dt
import io
import re
import shutil
import zipfile
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pytest
from lxml import html

from lossbook.errors import ConfigError
from lossbook.provisions.movement import CAUSES
from lossbook.report import _committee, _overview
from lossbook.report._page import html_page
from lossbook.report.sections import show
from lossbook.store.records import Figure, Note


@pytest.fixture(scope="module")
def folder(demo_out, demo_results):
    return demo_out / "reports" / f"{demo_results.month:%Y-%m}"


@pytest.fixture(scope="module")
def page(folder):
    return html.fromstring((folder / "index.html").read_bytes())


def test_the_first_screen_has_the_headline_figures_and_every_light(page, demo_results):
    summary, first = demo_results.summary, page.xpath("//section")[0]
    figures = (
        summary["total"]["expected_loss"],
        summary["total"]["quantiles"]["0.999"],
        summary["ecl"]["total"],
        summary["capital"]["economic"],
    )
    currency = demo_results.config.report.currency
    assert first.xpath(".//dd[@class='value']/text()") == [
        currency + show(figure, "short") for figure in figures
    ]
    lights = [text.lower() for text in first.xpath(".//td/span/text()")]
    assert lights == list(summary["backtest"]["lights"].values())
    assert "Synthetic data" in page.xpath("//header")[0].text_content()


def test_the_first_screen_gives_the_change_since_last_month(demo_results):
    summary, results = demo_results.summary, copy.copy(demo_results)
    before = {
        "total": {"expected_loss": summary["total"]["expected_loss"] / 1.25},
        "ecl": {"total": summary["ecl"]["total"] * 2},
        "capital": summary["capital"],
    }
    results.previous = SimpleNamespace(month=dt.date(2025, 11, 1), summary=before)
    loss, tail, provision, capital = (h.change for h in _overview.build(results).headlines)
    assert re.fullmatch(r"Up \S+ \(25.0%\) since Nov 2025", loss)
    assert re.fullmatch(r"Down \S+ \(50.0%\) since Nov 2025", provision)
    assert (tail, capital) == ("Not computed in Nov 2025", "Unchanged since Nov 2025")


def test_every_note_and_skipped_stage_is_listed(page, demo_results):
    text = page.get_element_by_id("s-assumptions-and-checks").text_content()
    wanted = [note.text for note in demo_results.notes] + [*demo_results.skipped_stages.values()]
    assert len(wanted) > 5
    assert [each for each in wanted if each not in text] == []


def test_every_chart_says_how_to_read_it_and_every_link_leads_somewhere(page):
    figures = page.xpath("//figure")
    assert len(figures) > 30
    assert all(len(figure.find_class("read")[0].text) > 20 for figure in figures)
    anchors = {f"#{name}" for name in page.xpath("//@id")}
    assert set(page.xpath("//a/@href")) - anchors == {"tables.xlsx", "committee.html"}


def test_no_loan_is_named(folder, demo_results):
    with zipfile.ZipFile(folder / "tables.xlsx") as book:
        text = book.read("xl/sharedStrings.xml").decode()
    text += (folder / "index.html").read_text("utf-8")
    loans = set(demo_results.frame("loans", ["loan_id"])["loan_id"])
    assert not loans & set(re.findall(r"[\w-]+", text))


def test_the_workbook_has_every_table_of_the_page(page, folder):
    book = openpyxl.load_workbook(io.BytesIO((folder / "tables.xlsx").read_bytes()), read_only=True)
    listed = {row[1] for row in book["Contents"].iter_rows(min_row=3, values_only=True)}
    titles = page.xpath("//div[@class='scroll']/preceding-sibling::*[self::h4 or self::summary]")
    assert len(titles) > 40
    assert {title.text for title in titles} <= listed


@pytest.fixture
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        names = ("chromium", "chromium-browser", "google-chrome")
        path = next(filter(None, map(shutil.which, names)), playwright.chromium.executable_path)
        if not Path(path).exists():
            pytest.skip("needs Chromium on PATH, or `playwright install chromium`")
        yield playwright.chromium.launch(executable_path=path)


def test_it_opens_offline_with_no_error_and_prints_its_folds(browser, folder):
    tab, errors, requests = browser.new_page(offline=True), [], []
    tab.on("console", lambda message: errors.append(message.text))
    tab.on("pageerror", errors.append)
    tab.on("request", lambda request: requests.append(request.url))
    address = (folder / "index.html").as_uri()
    tab.goto(address)
    tab.click("nav >> text=Backtests")
    tab.wait_for_selector("nav a.here >> text=Backtests")
    assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")

    closed = "document.querySelectorAll('details:not([open])').length"
    folds = tab.evaluate(closed)
    tab.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert (folds > 0, tab.evaluate(closed)) == (True, 0)
    tab.evaluate("dispatchEvent(new Event('afterprint'))")
    assert tab.evaluate(closed) == folds
    assert (errors, requests) == ([], [address])


def test_the_committees_page_prints_on_six_pages_at_its_fullest(browser, demo_results, tmp_path):
    words, results = "a long and wordy explanation " * 40, copy.copy(demo_results)
    lights = demo_results.frame("backtest_lights").assign(finding=words)
    groups = demo_results.frame("provision_portfolios")
    overlay = {"overlay": words, "reason": words, "applies_to": words, "state": "applied"}
    overlay |= {"until": results.month, "loans": 5, "amount": 1e6}
    causes = pd.DataFrame({"cause": list(CAUSES), "ecl": 1e6, "stage_3": 1.0})
    period = dict.fromkeys(("opening", "overlay_change", "write_offs", "recoveries"), 1e6)
    period |= {"since": results.month, "closing": 2e6, "charge": 1e6, "cost_of_risk": 0.01}
    tables = {
        "backtest_lights": pd.concat([lights] * 3),
        "provision_portfolios": pd.concat(groups.assign(portfolio=f"P{n}") for n in range(30)),
        "provision_overlays": pd.DataFrame([overlay] * 30),
        "provision_trend": pd.concat([demo_results.frame("provision_trend")] * 2).assign(
            month=pd.date_range("2025-11", periods=2, freq="MS")
        ),
        "provision_movement": causes,
        "provision_charge": pd.DataFrame([period]),
    }
    results.frame = lambda name: tables[name].copy() if name in tables else demo_results.frame(name)
    results.previous = demo_results
    results.changes = dict.fromkeys(("settings", "software", "scenarios"), [words[:70]] * 30)
    notes = [Note(kind="warning", stage="panel", text=f"{n} {words}") for n in range(30)]
    figures = [Figure(key="ecl.recoveries", value=1.0, source="")]
    record = next(iter(results.records.values()))
    results.records = results.records | {
        "more": record.model_copy(update={"notes": notes, "figures": figures})
    }
    commentary = _committee.commentary_for("\n\n".join([words] * 3), results.month, "")
    sections = _committee.sections(results, commentary)
    assert [section.title for section in sections if section.skipped] == []
    (tmp_path / "page.html").write_bytes(html_page("Title", sections, stamp=words, brief=True))
    tab = browser.new_page()
    tab.goto((tmp_path / "page.html").as_uri())
    assert len(re.findall(rb"/Type\s*/Page\b", tab.pdf(prefer_css_page_size=True))) <= 6


def test_commentary_is_for_its_month_and_has_a_limit():
    text = "For all\nmonths.\n# 2025-11\nOld news.\n# 2025-12\r\nOne.\r\n\r\nTwo."
    month = dt.date(2025, 12, 1)
    assert _committee.commentary_for(text, month, "") == ["For all months.", "One.", "Two."]
    with pytest.raises(ConfigError, match=r"notes\.txt"):
        _committee.commentary_for("word " * 1000, month, "notes.txt")


def test_labels_stand_for_identifiers_and_amounts_have_their_sign(page):
    assert show("term_months 24 | ltv under 0.84 | fuel_type plug_in", "label") == (
        "Term 24 months, LTV under 0.84, fuel type plug_in"
    )
    cells = page.xpath("//section[@id != 's-lineage']//*[self::text or self::td[@class='text']]")
    labels = [cell.text for cell in cells if cell.text and not cell.text.endswith(".")]
    assert len(labels) > 1000 and [text for text in labels if re.search(r"[a-z]_[a-z]", text)] == []
    assert re.search(r"£[\d,]+ against a forecast of £", page.text_content())
    assert (
        "A loan is in stage 2 if"
        in page.get_element_by_id("s-assumptions-and-checks").text_content()
    )
