"""The survival form of the EMV model."""

from lossbook.assets._runtime import Step, stage
from lossbook.assets.emv_cells import spacing
from lossbook.assets.emv_curves import coefficients
from lossbook.emv._bands import edges
from lossbook.emv._survival import FOLLOW_UP, fit_survival


@stage(
    group="emv",
    reads=("loan_months", "events", "emv_loans", "emv_bands", "emv_parameters", "emv_coefficients"),
    settings=("curves",),
    tables={
        "emv_survival": "What arrears and the behaviour score add to the default hazard, by months "
        "since they were observed."
    },
)
def emv_survival(step: Step) -> None:
    """Measures how long today's arrears and behaviour score go on mattering."""
    model = coefficients(step)
    if not any(step.has_values("loan_months", name) for name in ("arrears", "behaviour_score")):
        step.skip(
            "The tape has no arrears or behaviour score, so PDs rest on age, the application "
            "score and the economy. Add instalments_overdue, days_past_due or behaviour_score."
        )
    spells = step.sql(
        "emv_spells",
        as_of=step.month,
        spacing=spacing(step),
        follow_up=FOLLOW_UP,
        edges=edges(step.frame("emv_bands"), "behaviour"),
        skip_months=step.config.curves.skip_months_after_entry,
    )
    if not spells["defaulted"].any():
        step.skip("No loan that was observed performing went on to default.")
    step.write("emv_survival", fit_survival(spells, model, spacing(step)))
