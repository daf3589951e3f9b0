"""``sysid reproduce``: list and run the published experiments."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import click


@click.command()
@click.argument("name", required=False)
@click.option("--quick", is_flag=True, help="Make a few short runs, which settle nothing.")
@click.option(
    "--dimension",
    type=click.IntRange(min=2),
    help="Variables of luo-functions; the paper has 10 to 400.  [default: 30]",
)
@click.option(
    "-o",
    "--output-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for tables, figures and runs.  [default: sysid-NAME]",
)
@click.option("--force", is_flag=True, help="Replace tables and figures in the folder.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Seeds the data and the runs.")
@click.option("-j", "--jobs", type=int, default=-1, help="Runs at once.  [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
def reproduce(
    name: str | None,
    quick: bool,
    dimension: int | None,
    output_dir: Path | None,
    force: bool,
    seed: int,
    jobs: int,
    scheduler: str | None,
) -> None:
    """Repeat a published experiment, or list them.

    The tables show the paper's numbers beside ours and the optimum. They are printed, and
    written to the folder with the figures. If a run is interrupted, the same command resumes it.
    """
    from sysid import studies
    from sysid.studies._catalogue import EXPERIMENTS, select

    if name is None:
        for known, experiment in EXPERIMENTS.items():
            click.echo(f"{known:15}{experiment.summary}")
        click.echo("\nli, luo and lee run both parts of a paper. Try: sysid reproduce lee --quick")
        return
    if jobs == 0:
        raise click.BadParameter("0 runs nothing; -1 means all cores.", param_hint="--jobs")
    parts = ["sysid", name.lower(), dimension, "quick" if quick else None]
    folder = output_dir or Path("-".join(str(part) for part in parts if part))
    try:
        select(name)
        with _cluster(scheduler) if scheduler else nullcontext():
            found = studies.reproduce(
                name,
                quick=quick,
                dimension=dimension,
                random_state=seed,
                n_jobs=jobs,
                folder=folder,
                overwrite=force,
            )
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error).replace("overwrite=True", "--force")) from None
    click.echo(found)
    click.echo(f"\nWrote the tables and figures to {folder}", err=True)


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    if importlib.util.find_spec("distributed") is None:
        advice = 'run pip install ".[dask]" in the folder that you installed sysid from'
        raise click.ClickException(f"--scheduler needs Dask: {advice}.")
    from distributed import Client
    from joblib import parallel_config

    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise click.ClickException(f"No Dask scheduler answers at {address}: {error}") from None
    with client, parallel_config(backend="dask"):
        yield
