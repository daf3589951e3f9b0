"""An ensemble in a model file and in C."""

from dataclasses import replace
from typing import Any, cast

from sysid._core.typing import Array
from sysid.models._base.averaged import FADING, Averaged
from sysid.models._base.model import BaseModel, changed
from sysid.models._ensemble.model import MAX_MEMBERS, Ensemble
from sysid.models._export.c_source import C_WRITERS, functions_of, scaled_inputs, scaled_outputs
from sysid.models._export.c_text import Lines, advance_and_hold, indented, table
from sysid.models._export.file import FORMATS, FileFormat, Source, read_document, write_document
from sysid.models._export.json import Node
from sysid.models._model import Model

# As `shares` in _base/averaged.py, for one output after the other.
_MEAN = """\
for (int i = 0; i < {q}; ++i) {{
    double votes[{votes}] = {{0.0}}, median, sum = 0.0, total = 0.0;
    for (int j = 0; j < {votes}; ++j) {{ /* insertion sort */
        double vote = j == {count} ? 0.0 : runs[{q} * j + i] - center[i];
        int place = j;
        if (!isfinite(vote)) vote = HUGE_VAL;
        for (; place && votes[place - 1] > vote; --place) votes[place] = votes[place - 1];
        votes[place] = vote;
    }}
    median = isfinite(votes[{middle}]) ? votes[{middle}] : 0.0;
    for (int j = 0; j < {count}; ++j) {{
        double own = runs[{q} * j + i], limit = fmax(tolerances[{q} * j + i], fabs(median));
        double share = pow(fmax(fabs(own - center[i] - median) / limit, 1.0), -{fading});
        if (!isfinite(own)) continue;
        sum += weights[j] * share * own;
        total += weights[j] * share;
    }}
    y[i] = sum / total;
}}"""


def _write(model: Ensemble) -> dict[str, Any]:
    return {"weights": model.weights.tolist(), "models": list(map(write_document, model.models))}


def _read(node: Node, source: Source) -> BaseModel:
    families = [name for name in FORMATS if name != "Ensemble"]
    nodes = node["models"].entries(1, MAX_MEMBERS)
    members = [read_document(own, source.equations, source.allowance, families) for own in nodes]
    model = Ensemble(cast(list[Model], members), node["weights"].numbers(len(nodes), len(nodes)))
    if (len(model.input_names), len(model.output_names)) != (source.n_inputs, source.n_outputs):
        raise ValueError("The members of the ensemble do not have its inputs and outputs.")
    labels = {name: getattr(source.context, name) for name in _LABELS}
    return changed(model, context=replace(model.context, **labels))


_LABELS = ("input_names", "output_names", "dt", "units", "initial_state", "flat")


def _functions(structure: Averaged, theta: Array, y_mean: Array, prefix: str) -> Lines:
    q, count, lines = structure.n_outputs, len(structure.parts), []
    advance = [
        *table("weights", structure.weights),
        *table("center", structure.center),
        *table("tolerances", structure.tolerances),
        f"double runs[{count * q}];",
    ]
    hold = ["double lost = 0.0; /* the weight of the members that do not settle */"]
    members = zip(structure.layout, structure.scalings, structure.weights.tolist(), strict=True)
    for j, ((part, p, s), scaling, weight) in enumerate(members):
        name, own = f"{prefix}_m{j}", f"(runs + {j * q})"
        lines += functions_of(part, theta[p], scaling.outputs(y_mean), name)
        run = [f"{name}_advance(x + {s.start}, scaled, {own});", *scaled_outputs(scaling, own)]
        start = [
            f"if (!{name}_hold(x + {s.start}, scaled, steady) && steady) {{",
            f"    for (int i = {s.start}; i < {s.stop}; ++i) x[i] = NAN;",
            f"    lost += {weight!r};",
            "}",
        ]
        advance += ["{", *indented([*scaled_inputs(scaling), *run]), "}"]
        hold += ["{", *indented([*scaled_inputs(scaling), *start]), "}"]
    mean = _MEAN.format(q=q, count=count, votes=count | 1, middle=count // 2, fading=FADING)
    return lines + advance_and_hold(
        prefix, advance + mean.splitlines(), [*hold, "return lost <= 0.5;"]
    )


FORMATS["Ensemble"] = FileFormat(Ensemble, _write, _read)
C_WRITERS[Averaged] = _functions
