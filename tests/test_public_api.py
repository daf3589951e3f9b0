"""Released names and signatures have to keep working.

After adding to them, run this file as a script to rewrite the list, and check that the
difference only adds.
"""

import inspect
from importlib import import_module
from pathlib import Path

PINNED = Path(__file__).with_name("public_api.txt")
PACKAGES = ["estimators", "models", "solvers", "solvers.functions", "signals", "datasets"]
PACKAGES += ["validation", "studies", "plotting", "exceptions"]
#: Of its classes, only what docs/extending.md lists is promised. test_extension.py uses that.
EXTEND = import_module("sysid.extend")


def signature(function):
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def members(kind):
    """The public attributes that a class has from this package, and not from a public base."""
    public = [
        base for base in kind.__mro__[1:] if base.__name__ in ("Estimator", "Model", "Solver")
    ]
    inherited = {name for base in public for name in dir(base)}
    for name in sorted(set(dir(kind)) - inherited):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        if not name.startswith("_") and owner.__module__.startswith("sysid"):
            member = getattr(kind, name, None)
            if name.startswith("set_") and name.endswith("_request"):  # scikit-learn's own
                continue
            if inspect.isroutine(member):
                yield name + signature(member)
            elif isinstance(member, property):
                yield name


def describe():
    yield from (f"sysid.{name}" for name in import_module("sysid").__all__)
    for package in PACKAGES:
        module = import_module(f"sysid.{package}")
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(thing)
            plain = not callable(thing) or (is_class and issubclass(thing, BaseException))
            yield path if plain else path + signature(thing)
            if is_class:
                yield from (f"{path}.{member}" for member in members(thing))
    for name in EXTEND.__all__:
        thing = getattr(EXTEND, name)
        yield f"sysid.extend.{name}" + (signature(thing) if inspect.isfunction(thing) else "")
    for name, command in sorted(import_module("sysid.cli").main.commands.items()):
        yield f"sysid {name} " + " ".join(flag for option in command.params for flag in option.opts)


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(describe()) == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe()) + "\n", "utf-8")
