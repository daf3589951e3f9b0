"""The report: one HTML file that runs no script and fetches nothing."""

from importlib.resources import files

import sysid
from sysid.report import _figures, _tables
from sysid.report._html import Markup, bullets, table, tag, unbroken
from sysid.report._outcome import Outcome
from sysid.report._wording import for_command_line
from sysid.validation._display import in_words
from sysid.validation._results import error_table, remarks_on, test_tables, worst_of_each_kind

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A longer table of parameters starts folded.
_MOST_UNFOLDED = 25
_STATUS = {
    True: ("passed", "Passed on held-out data"),
    False: ("failed", "Faults show on held-out data"),
    None: ("open", "No held-out test"),
}


def render(outcome: Outcome) -> str:
    """Return the page."""
    model = outcome.model
    title = f"Model of {in_words(model.output_names)} from {in_words(model.input_names)}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        tag("style", Markup(files("sysid.report").joinpath("style.css").read_text("utf-8"))),
    )
    sections = {
        "Measured against simulated": _simulation(outcome),
        "Equation": _equation(outcome),
        "Parameters": _parameters(outcome),
        "Residual tests": _residuals(outcome),
        "Leaderboard": _leaderboard(outcome),
        "Warnings": [bullets(outcome.warnings) if outcome.warnings else tag("p", "None.")],
        "Notes on the data": [bullets(outcome.notes)] if outcome.notes else [],
        "Repeat this fit": _script(outcome),
    }
    main = tag(
        "main",
        tag("h1", title),
        _verdict(outcome),
        *(tag("section", tag("h2", name), *parts) for name, parts in sections.items() if parts),
        tag("footer", f"Written by sysid {sysid.__version__}"),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', main), lang='en')}\n"


def _aside(text: str) -> Markup:
    return tag("p", text, class_="aside")


def _verdict(outcome: Outcome) -> Markup:
    style, status = _STATUS[outcome.passed]
    n = len(outcome.warnings)
    return tag(
        "div",
        tag("strong", status, f", with {n} warning{'s' * (n > 1)} below" * bool(n)),
        tag("p", outcome.verdict),
        bullets(_tables.error_lines(outcome)),
        _aside(outcome.provenance),
        class_=f"verdict {style}",
    )


def _simulation(outcome: Outcome) -> list[Markup]:
    data = "The held-out data" if outcome.split.is_held_out else "The training data"
    found = outcome.validation
    how = "simulated from the input alone"
    if found.prediction:
        how = f"with {in_words(list(found.prediction))} predicted from earlier measurements"
    baseline = " The linear baseline was fitted on the same samples as the model."
    return [
        _aside(
            f"{data}, {how}. The shaded start sets the model's state and is not scored. A fit of "
            "100% is exact, and 0% is no better than the mean."
            + baseline
            * any(name not in found.prediction for name in found.baseline)
        ),
        *(_figures.simulation(outcome, i) for i in range(len(outcome.model.output_names))),
        table(error_table(outcome.validation)),
        bullets(map(for_command_line, remarks_on(outcome.validation))),
    ]


def _equation(outcome: Outcome) -> list[Markup]:
    model = outcome.model
    step = f"One step of k is {model.dt:.6g} s." if model.dt else "The sample time is not known."
    return [_aside(f"{outcome.family} model. {step}"), tag("pre", *unbroken(model.equation()))]


def _parameters(outcome: Outcome) -> list[Markup]:
    found = _tables.parameters(outcome)
    listing, n = table(found), len(found.rows) - 1
    if n > _MOST_UNFOLDED:
        listing = tag("details", tag("summary", f"Show all {n} parameters"), listing)
    caveat = "The intervals assume that the structure is right. " * outcome.model.is_readable
    return [
        listing,
        _aside(f"{caveat}On the training data:"),
        bullets(_tables.fit_remarks(outcome)),
    ]


def _residuals(outcome: Outcome) -> list[Markup]:
    found = outcome.validation
    if not found.tests:
        return [tag("p", "No residual test applies to this data.")]
    telling = [test for name in found.free_run for test in worst_of_each_kind(found, name)]
    return [
        _aside("If the model is right, 95% of each correlation lies in the grey band."),
        tag("div", *map(_figures.correlation, telling), class_="grid"),
        *(
            _aside(for_command_line(part)) if isinstance(part, str) else table(part)
            for part in test_tables(found)
            if part
        ),
    ]


def _leaderboard(outcome: Outcome) -> list[Markup]:
    if not outcome.leaderboard:
        return []
    unit = " It is in standard deviations of the outputs." * (len(outcome.model.output_names) > 1)
    return [
        _aside(
            "This RMSE only ranks the families. It is cross-validated within the training data, "
            f"so it differs from the errors above.{unit} The smaller model wins where the "
            "difference is within the noise."
        ),
        table(_tables.leaderboard(outcome)),
    ]


def _script(outcome: Outcome) -> list[Markup]:
    script = outcome.recipe.python(outcome.data, outcome.split, bool(outcome.validation.baseline))
    return [
        _aside("Run these lines in the folder in which the command ran."),
        tag("pre", script, id="python", tabindex="0"),
    ]
