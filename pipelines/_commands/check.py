"""`lossbook check`."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from lossbook.errors import QualityError
from lossbook.pipelines._options import ConfigFile, find_config, month_option

_NO_RECOVERIES = """

Losses need an LGD
  The tape shows no recoveries. A run will publish the curves, the forecast of events and its
  backtest, but no loss or provision. For those, add cashflows or set lgd under [assumptions]."""


def command(
    tape: Annotated[Path, typer.Argument(help="The tape's folder, or its one file.")],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the totals as JSON, and all else to stderr.")
    ] = False,
    config: ConfigFile = None,
    as_of: Annotated[
        str | None, typer.Option(metavar="YYYY-MM", help="Check only up to this month.")
    ] = None,
    problems: Annotated[
        Path | None, typer.Option(metavar="FILE", help="List every row that breaks a rule, as CSV.")
    ] = None,
) -> None:
    """Read and validate a tape, and say what it holds."""
    from lossbook.assets import pipeline
    from lossbook.assets.ledger import ledger_gate
    from lossbook.assets.tape import quality_gate
    from lossbook.config import load_config
    from lossbook.store import Store
    from lossbook.store.run import Run
    from lossbook.tape.reading import WHOLE_TAPE

    settings = load_config(find_config(tape, config))
    month = month_option(as_of) if as_of else WHOLE_TAPE
    with tempfile.TemporaryDirectory(prefix="lossbook-") as folder:
        run = Run(pipeline(), Store(Path(folder), create=True), month, settings, tape)
        run.make(["typed_performance"]).close()
        gate, _ = run.materialise(quality_gate)
        if settings.ledger.totals and not gate.failure:
            run.make(["performance"]).close()
            ledger, _ = run.materialise(ledger_gate)
            if ledger.failure:
                raise QualityError(f"The tape fails the ledger check.\n{ledger.failure}")
            print(*(check.message for check in ledger.checks if check.passed), file=sys.stderr)
        results = run.results()
        try:
            if problems:
                results.sql("rule_breaks").to_csv(problems, index=False, date_format="%Y-%m")
            remarks = _remarks(results)
            totals = None if gate.failure else _totals(results)
            if totals and settings.assumptions.lgd is None and set(totals["cashflows"]) <= {"cost"}:
                remarks += _NO_RECOVERIES
            files = results.frame("raw_files")
        finally:
            results.close()
    if totals:
        print(json.dumps(totals, indent=2) if as_json else _described(totals, files))
    if remarks:
        print(remarks, file=sys.stderr if as_json or not totals else sys.stdout)
    if gate.failure:
        listed = "" if problems else "\nAdd --problems FILE to list every row."
        raise QualityError(f"The tape fails the quality gate.\n{gate.failure}{listed}")
    if not as_json:
        print("\nThe tape passes the quality gate.")


def _totals(results: Any) -> dict[str, Any]:
    kept = results.frame("quality_counts").set_index("table")["rows_kept"]
    months = results.frame("quality_months")["month"]
    totals = results.frame("tape_totals")
    statuses, kinds = (totals[totals["table"] == table] for table in ("loans", "cashflows"))
    return {
        "loans": int(kept["loans"]),
        "loan_months": int(kept["performance"]),
        "first_month": f"{months.min():%Y-%m}",
        "last_month": f"{months.max():%Y-%m}",
        "final_status": dict(zip(statuses["code"], statuses["rows"], strict=True)),
        "cashflows": dict(zip(kinds["code"], kinds["amount"].round(2), strict=True)),
    }


def _described(totals: dict[str, Any], files: Any) -> str:
    from lossbook.tape._parse import named

    def listed(values: dict[str, Any], form: str) -> str:
        return ", ".join(f"{name} {value:{form}}" for name, value in values.items()) or "none"

    lines = {
        "Files": named(set(files["path"]), most=6),
        "Loans": f"{totals['loans']:,}",
        "Loan-months": f"{totals['loan_months']:,}",
        "Months": f"{totals['first_month']} to {totals['last_month']}",
        "Final status": listed(totals["final_status"], ","),
        "Cash flows": listed(totals["cashflows"], ",.2f"),
    }
    return "\n".join(f"{label:<14}{text}" for label, text in lines.items())


def _remarks(results: Any) -> str:
    from lossbook.tape.gate import shape_remark

    reading = [note.text for note in results.notes if note.stage != "quality_gate"]
    reading += filter(None, [shape_remark(results.frame("tape_shape"))])
    rules = results.frame("quality_results")
    rules = rules[rules["outcome"] == "warning"]
    warnings = [line for message in rules["message"] for line in message.splitlines()]
    return "\n".join(
        "\n  ".join((f"\n{title}", *lines))
        for title, lines in (("How it was read", reading), ("Warnings", warnings))
        if lines
    )
