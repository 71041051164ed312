"""`lossbook status`."""

from lossbook.pipelines._options import ConfigFile, ResultsFolder, default_out


def command(out: ResultsFolder = None, config: ConfigFile = None) -> None:
    """List the months, and what a changed file or setting has made stale in each."""
    from lossbook.core.months import parse_month
    from lossbook.errors import LossbookError
    from lossbook.pipelines._project import Project
    from lossbook.store import Store
    from lossbook.store.restated import restated_tables, stale_stages

    store = Store(default_out(out))
    project = Project.remembered(store.root, config_file=config)
    settings, published = project.config(), store.published()
    months = sorted({*store.started_months(), *published})
    runs = [project.run(parse_month(month), settings) for month in months]
    try:
        latest = project.run(project.tape_months(settings)[1], settings)
        restated = restated_tables(latest, (run.results() for run in runs))
    except LossbookError as error:
        print(f"The source files are not compared, as the tape cannot be used:\n{error}\n")
        restated = {}
    for run in runs:
        stale = stale_stages(run, [table for month, table in restated if month == run.month])
        version = published.get(run.key)
        state = [
            f"version {version}" if version else "not published",
            f"{len(stale)} stale stages" if stale else "up to date",
        ]
        if version and (approval := store.approval(run.key, version)):
            state.append(f"approved by {approval.by} on {approval.at:%Y-%m-%d}")
        print(f"{run.key}  {', '.join(state)}")
        causes: dict[str, list[str]] = {}
        for stage, cause in stale.items():
            causes.setdefault(cause, []).append(stage)
        for cause, stages in causes.items():
            print(f"  {cause}: {', '.join(stages)}")
