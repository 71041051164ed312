"""Every model's forecast from one past month, for `lossbook backtest`."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from lossbook.assets._runtime import Results
from lossbook.assets.backtest_inputs import earlier_engine, expected_by_month
from lossbook.assets.lgd_pool import missing_severity
from lossbook.assets.simulation_inputs import model_name
from lossbook.config import StressCase
from lossbook.errors import ConfigError, InputError, Skipped
from lossbook.validation.pool import MEASURES
from lossbook.validation.track_record import BAND, BASELINES, EVENT_OF, Prediction

if TYPE_CHECKING:
    from lossbook.simulation import Expectation

# What the outcomes are read from, as of the tape's last month.
OUTCOME_TABLES = (
    *("tape_shape", "loan_months", "events", "implied_defaults"),
    *("book_months", "workouts", "lgvt", "collateral_cases"),
)


def predictions(
    earlier: Results, file: Callable[[Path], Path], models: Iterable[str], months: int
) -> dict[str, Prediction | str]:
    """Each model's forecast, or why it could make none. Only `earlier` is read."""
    found: dict[str, Prediction | str] = {}
    for name in models:
        try:
            if name in BASELINES:
                found[name] = _baseline(earlier, name, months)
            else:
                found[name] = _model(earlier, file, name, months)
        except (Skipped, ConfigError, InputError) as reason:
            found[name] = str(reason).removeprefix(f"As of {earlier.month:%Y-%m}: ")
    return found


def _model(earlier: Results, file: Callable[[Path], Path], name: str, months: int) -> Prediction:
    """The model in use is simulated, for its bands. The others need only their expectations."""
    from lossbook.simulation import expect

    engine = earlier_engine(earlier, file, months, name)
    if name != model_name(earlier.config, StressCase()):
        return _prediction(expect(engine.pool, engine.dependence), {}, engine.no_losses)
    result = engine.simulate(scheduler=None)
    measures = result.expected.by_month.columns.intersection(list(EVENT_OF))
    measures = [m for m in measures if not (engine.no_losses and m.endswith("loss"))]
    bands = {m: tuple(result.quantile(level, m).value for level in BAND) for m in measures}
    return _prediction(result.expected, bands, engine.no_losses)


def _baseline(earlier: Results, name: str, months: int) -> Prediction:
    """Its severity is naive too: the mean LGD of all history."""
    from lossbook.simulation import Exposure, expect
    from lossbook.validation.baselines import Baseline

    loans, lgd = earlier.frame("pool"), earlier.config.assumptions.lgd
    exposure = Exposure(**earlier.frame("exposure_parameters").iloc[0].to_dict())
    baseline = Baseline(name, earlier.sql("backtest_baselines", as_of=earlier.month), exposure)
    if no_losses := missing_severity(earlier, loans, strict=False):
        loans, lgd = loans.assign(lgvt=0.0), 0.0
    elif lgd is None:
        lgd = max(earlier.frame("lgd_parameters")["mean_lgd"].iloc[0], 0.0)
    return _prediction(expect(baseline.pool(loans.assign(lgd=lgd), months)), {}, no_losses)


def _prediction(expected: "Expectation", bands: dict, no_losses: str | None) -> Prediction:
    by_loan = expected.by_loan.filter(["loan_id", *(names[0] for names in MEASURES.values())])
    return Prediction(expected_by_month(expected, no_losses), by_loan, bands, no_losses)
