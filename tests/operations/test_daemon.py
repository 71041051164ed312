"""`lossbook ui` with its real daemon, driven through a real browser."""

import json
import os
import shutil
import signal
import socket
import sys
import time
import urllib.request
from contextlib import suppress

import dagster as dg
import pytest
from dagster._core.scheduler.instigation import ScheduleInstigatorData
from playwright.sync_api import expect, sync_playwright
from small_book import change_a_balance, edit, files_in, lossbook, write_small_book

LOCATION = "lossbook.pipelines.definitions"
REPOSITORY = {"repositoryLocationName": LOCATION, "repositoryName": "__repository__"}
PATIENCE = 420

pytestmark = [
    pytest.mark.daemon,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH"),
]


class Service:
    def __init__(self, folder):
        self.tape, self.out, self.held_back = folder / "tape", folder / "out", folder / "later"
        self.told, self.log = folder / "told.jsonl", folder / "ui.log"
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.address = f"http://127.0.0.1:{self.port}"

    def ask(self, query, **variables):
        body = json.dumps({"query": query, "variables": variables}).encode()
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"{self.address}/graphql", body, headers)
        with urllib.request.urlopen(request, timeout=120) as answer:
            return json.load(answer)["data"].popitem()[1]

    def until(self, what, happened):
        deadline = time.monotonic() + PATIENCE
        while not happened():
            assert time.monotonic() < deadline, f"No {what}:\n{self.log.read_text()[-4000:]}"
            time.sleep(1)

    def published(self, month, version=1):
        self.until(f"{month}@{version}", (self.out / "versions" / month / f"v{version}").exists)

    def backfill(self):
        query = "{ partitionBackfillsOrError { ... on PartitionBackfills { results { status } } } }"
        return self.ask(query)["results"][0]["status"]

    def stale(self, asset, partition):
        query = """query($key: String!, $partition: String) {
            assetNodeOrError(assetKey: {path: [$key]}) {
                ... on AssetNode { staleStatus(partition: $partition) } } }"""
        return self.ask(query, key=asset, partition=partition)["staleStatus"] == "STALE"

    def failures(self, job):
        lines = self.told.read_text().splitlines() if self.told.exists() else []
        return [told for told in map(json.loads, lines) if told["job"] == job]

    def deliver(self, month):
        (self.held_back / f"{month}.csv").rename(self.tape / "performance" / f"{month}.csv")


@pytest.fixture
def service(tmp_path):
    service = Service(tmp_path)
    write_small_book(service.tape)
    service.held_back.mkdir()
    for month in ("2025-11", "2025-12"):
        name = f"{month}.csv"
        (service.tape / "performance" / name).rename(service.held_back / name)
    append = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read() + chr(10))"
    hook = json.dumps([sys.executable, "-c", append, str(service.told)])
    with (service.tape / "lossbook.toml").open("a") as config:
        config.write(f"[operations]\nsensor_seconds = 5\nfailure_command = {hook}\n")
    with service.log.open("w") as log:
        arguments = ("--tape", service.tape, "--out", service.out, "--port", service.port)
        process = lossbook("ui", *arguments, stdout=log, start_new_session=True)
    try:
        ready = ("Serving dagster-webserver", "Initiating next_phase", "Initiating failure_hook")
        service.until("UI", lambda: all(sign in service.log.read_text() for sign in ready))
        yield service
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture
def page(service):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1500, "height": 950})
        page.set_default_timeout(120_000)
        page.route(lambda url: not url.startswith(service.address), lambda route: route.abort())
        yield page


def materialise(service, page, path, months, case=None):
    page.goto(f"{service.address}/{path}")
    page.get_by_role("button", name="Materialize").first.click()
    dialog = page.locator("[role=dialog][aria-modal=true]")  # A drop-down is a dialog too.
    dialog.get_by_role("textbox").first.fill(months)
    dialog.get_by_role("textbox").first.press("Enter")
    if case:
        dialog.get_by_text("Select a partition").click()
        page.get_by_role("menuitem", name=case).click()
        dialog.get_by_text("Launch runs to").click()
    dialog.get_by_role("button", name="Launch").click()
    dialog.wait_for(state="hidden")
    page.goto("about:blank")  # An open page polls, which slows everything else.


def test_months_go_from_the_tape_to_the_report(service, page):
    a_backfill_publishes_months_in_order(service, page)
    the_report_is_linked_and_is_not_called_fresh(service, page)
    a_changed_setting_makes_one_case_stale_which_reruns_alone(service, page)
    the_schedule_meets_a_bad_tape(service, page)
    the_sensor_runs_the_month_once_it_is_mended(service)
    a_restated_file_makes_only_its_month_stale(service)


def a_backfill_publishes_months_in_order(service, page):
    materialise(service, page, "asset-groups", "[2025-09...2025-10]")
    service.until("end of the backfill", lambda: service.backfill().startswith("COMPLETED"))
    assert service.backfill() == "COMPLETED_SUCCESS"
    manifest = json.loads((service.out / "versions/2025-10/v1/manifest.json").read_text())
    assert manifest["records"]["report"]["basis"]["history"] == {"2025-09": 1}
    assert not (service.out / "versions/2025-09/v2").exists()
    assert not service.stale("provision_loans", "2025-10")
    assert {"simulation@base", "simulation@harsh"} <= set(manifest["records"])
    assert not service.stale("curves", "2025-10")


def the_report_is_linked_and_is_not_called_fresh(service, page):
    page.goto(f"{service.address}/assets/report?view=checks&checkDetail=published_on_time")
    said = page.get_by_text("The latest published month is 2025-10")
    expect(said.first).to_be_visible(timeout=120_000)
    page.goto(f"{service.address}/assets/report")
    link = page.get_by_role("link", name="Open the latest report").first.get_attribute("href")
    page.goto("about:blank")
    with urllib.request.urlopen(link, timeout=120) as answer:
        assert answer.read() == (service.out / "reports/2025-10/index.html").read_bytes()


def a_changed_setting_makes_one_case_stale_which_reruns_alone(service, page):
    edit(service.tape / "lossbook.toml", "default_multiplier = 2", "default_multiplier = 3")
    service.until("stale case", lambda: service.stale("simulation_losses", "2025-10|harsh"))
    assert not service.stale("simulation_losses", "2025-10|base")
    materialise(service, page, f"locations/{LOCATION}/jobs/simulate", "2025-10", "harsh")
    service.published("2025-10", 2)
    assert not service.stale("simulation_losses", "2025-10|harsh")


def the_schedule_meets_a_bad_tape(service, page):
    change_a_balance(service.held_back / "2025-11.csv", lambda balance: "lots")
    service.deliver("2025-11")
    start = "mutation($s: ScheduleSelector!) { startSchedule(scheduleSelector: $s) { __typename } }"
    service.ask(start, s={**REPOSITORY, "scheduleName": "monthly"})
    # As if it had been on for two months, so that the daemon has a tick to catch up on.
    with dg.DagsterInstance.from_config(str(service.out / "dagster")) as instance:
        [state] = [s for s in instance.all_instigator_state() if s.instigator_name == "monthly"]
        since = ScheduleInstigatorData(
            state.instigator_data.cron_schedule, time.time() - 62 * 86400
        )
        instance.update_instigator_state(state.with_data(since))
    service.until("failure", lambda: service.failures("calibrate"))
    [told] = service.failures("calibrate")
    assert told["partition"] == "2025-11" and "lots" in told["error"]

    before = files_in(service.out / "reports" / "2025-10")
    page.goto(
        f"{service.address}/assets/quality_results?view=checks&checkDetail=performance_quality"
    )
    expect(page.get_by_text("lots").first).to_be_visible(timeout=120_000)
    materialise(service, page, "assets/curves", "2025-11")
    service.until("refusal", lambda: service.failures("__ASSET_JOB"))
    assert (
        "Refused: quality_gate failed a blocking check"
        in service.failures("__ASSET_JOB")[0]["error"]
    )
    assert files_in(service.out / "reports" / "2025-10") == before


def the_sensor_runs_the_month_once_it_is_mended(service):
    start = "mutation($s: SensorSelector!) { startSensor(sensorSelector: $s) { __typename } }"
    service.ask(start, s={**REPOSITORY, "sensorName": "late_tape"})
    service.until("word of the missed deadline", lambda: service.failures("freshness"))
    change_a_balance(service.tape / "performance" / "2025-11.csv", lambda balance: "2000")
    service.published("2025-11")
    assert len(service.failures("calibrate")) == len(service.failures("freshness")) == 1


def a_restated_file_makes_only_its_month_stale(service):
    change_a_balance(service.tape / "performance" / "2025-10.csv")
    service.until("stale table", lambda: service.stale("performance", "2025-10"))
    assert not service.stale("performance", "2025-09")
    assert not service.stale("loans", "2025-10")
