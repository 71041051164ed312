"""The credit cycle that the simulation draws its paths from."""

import pandas as pd

from lossbook.assets._runtime import Step, stage

_COUNTS = {"default": "defaults", "vt": "vts"}


@stage(
    group="forecast",
    reads=(
        *("emv_cycle_evidence", "emv_sensitivities", "forecast_history", "forecast_effects"),
        *("lgd_parameters", "lgvt"),
    ),
    settings=("forecast", "events", "assumptions"),
    tables={
        "cycle_laws": "Each size and persistence of cycle that a scenario may draw, by weight.",
        "cycle_parameters": "The cycle of defaults and of VTs, and how much rests on the prior.",
    },
    summary=("cycle",),
)
def cycle(step: Step) -> None:
    """Weighs the book's history against the prior."""
    from lossbook.emv._evidence import evidence_of_a_count
    from lossbook.simulation.cycle import posterior, severity_doubt

    config, history = step.config, step.frame("forecast_history")
    fitted = step.frame("emv_cycle_evidence") if step.has("emv_cycle_evidence") else None
    # The next defaults are loans that are behind today, if the forecast can tell which those are.
    arrears = config.forecast.model == "multi_state" and (
        "miss" in step.frame("forecast_effects", ["move"])["move"].array
    )
    laws, rows = {}, []
    for event, column in _COUNTS.items():
        events, explained = int(history[column].sum()), 0.0
        if event == "vt" and not events:
            continue
        if fitted is not None and event in fitted["target"].array:
            evidence = fitted[fitted["target"] == event].drop(columns="target")
        else:
            evidence = evidence_of_a_count(events, len(history))
        if event == "default" and step.has("emv_sensitivities"):
            explained = step.frame("emv_sensitivities")["r_squared"][0]
        lag = (config.events.default_instalments - 1) * (arrears and event == "default")
        laws[event], figures = posterior(evidence, config.forecast.cycle_sigma, lag)
        rows.append(
            {"event": event, "months": len(history), "events": events, **figures}
            | {"explained": explained}
            | {"severity_doubt": severity_doubt(*_mean_severity(step, event))}
        )
    step.write("cycle_laws", pd.concat(laws, names=["event", None]).reset_index(0))
    step.write("cycle_parameters", pd.DataFrame(rows))
    for key in ("sigma", "persistence", "prior_weight", "year_spread"):
        step.summary(f"cycle.{key}", rows[0][key], f"cycle_parameters.{key}")
        step.metric("cycle_parameters", key, rows[0][key])


def _mean_severity(step: Step, event: str) -> tuple[float, float]:
    """The book's mean LGD or LGVT, and its standard error."""
    if event == "vt" and step.has("lgvt"):
        row = step.frame("lgvt").iloc[0]
        return row["lgvt"], row.get("standard_error", 0.0)
    if event == "default" and step.config.assumptions.lgd is not None:
        return step.config.assumptions.lgd, 0.0
    if event == "default" and step.has("lgd_parameters"):
        row = step.frame("lgd_parameters").iloc[0]
        return row["mean_lgd"], (row["mean_high"] - row["mean_low"]) / 3.92
    return 0.0, 0.0
