"""The last gate, which stands between the month's results and their publication."""

from lossbook.assets._runtime import Check, Step, stage
from lossbook.validation.result_gate import Outcome, judge_results

_SEVERITIES = {"lgd": ("lgd_parameters", "mean_lgd"), "lgvt": ("lgvt", "lgvt")}


@stage(
    group="report",
    reads=("simulation_losses", "lgd_parameters", "lgvt", "book_months"),
    settings=("results", "assumptions"),
    tables={"result_faults": "Results that cannot be right, and any reason to publish them."},
    checks={
        "results_are_possible": Check(
            "result_faults",
            "No expected loss is negative, or zero on a book with defaults, and no severity is "
            "impossible.",
            blocking=True,
        )
    },
)
def result_gate(step: Step) -> None:
    """Stops the month from being published if its results cannot be right."""
    losses = step.frame("simulation_losses").set_index("measure")
    book = step.frame("book_months", ["performing_balance", "defaults"])
    severities = {
        name: step.frame(table, [column])[column].iloc[0]
        for name, (table, column) in _SEVERITIES.items()
        if step.has(table)
    }
    outcome = Outcome(
        losses["expected_loss"].dropna().to_dict(),
        severities,
        book["performing_balance"].iloc[-1],
        int(book["defaults"].sum()),
        losses["expected_events"]["credit_loss"],
        frozenset(step.config.assumptions.model_dump(exclude_none=True)),
    )
    step.keep(judge_results(outcome, step.month, step.config.results))
