"""Opens a stored study."""

from sysid.studies._comparison import Comparison
from sysid.studies._ranking import Ranking
from sysid.studies._store import Folder, Store
from sysid.studies._sweep_result import NoiseSweep

_KINDS: dict[str, type[Comparison | NoiseSweep | Ranking]] = {
    "comparison": Comparison,
    "noise sweep": NoiseSweep,
    "ranking": Ranking,
}


def load_study(folder: Folder) -> Comparison | NoiseSweep | Ranking:
    """Return the result of the runs that a study has stored, whether or not it has finished.

    Notes
    -----
    The folder has the format version 1. Its files are JSON in UTF-8, and a number that is not
    finite is the text ``"inf"``, ``"-inf"`` or ``"nan"``. ``study.json`` holds:

    - ``format`` ("sysid-study"), ``version``, and the release in ``written_by``.
    - ``kind``: "comparison", "ranking" or "noise sweep". ``seed``: 128 bits in hexadecimal.
    - ``settings``, which must match to resume: checksums of the data, ``labels``, and ``n_runs`` or
      else ``axis``, ``levels``, ``n_repeats`` and ``truth``. A ranking adds its problems' names.
    - For a comparison, the names of ``x`` in ``variables``, ``optimum`` (or null) and
      ``optimum_kind``. A ranking has those three for each of its ``problems``.

    ``runs/`` has a file for each run, named by positions from 0. Each holds the CPU time in
    ``seconds``, and null or the exception as text in ``error``. The other keys are:

    - ``SOLVER-RUN.json``: ``solver``, ``run``, ``cost``, ``evaluations``, ``x``, ``optimum``,
      ``coordinates`` and ``cost_name``. The last three may be null, and the last two absent.
      ``curve`` has the best ``cost`` after up to 200 counts of ``evaluations``.
    - ``PROBLEM-SOLVER-RUN.json``: the same, and the name of the ``problem``.
    - ``ESTIMATOR-LEVEL-REPEAT.json``: ``estimator``, ``level``, ``repeat``, the measured ``snr_db``
      and ``sigma`` and, unless the run failed, ``training_error``, ``test_error`` and
      ``parameter_error``.
    """
    store = Store(folder)
    header, runs = store.header(), store.runs()
    if not runs:
        raise ValueError(f"The study in {store.path} has no finished run yet.")
    try:
        keys = sorted(runs, key=lambda key: [int(number) for number in key.split("-")])
        return _KINDS[header["kind"]](header, [runs[key] for key in keys])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The study in {store.path} is damaged: {error!r}.") from error
