"""``sysid export``: a model as C."""

import click

import sysid
from sysid.cli._targets import EXISTING_FILE, NEW_FILE, deliver, force_option, require_writable


@click.command()
@click.argument("model_file", type=EXISTING_FILE)
@click.option("--name", default="model", show_default=True, help="The prefix of the C names.")
@click.option("--save", type=NEW_FILE, help="The C file.  [default: standard output]")
@force_option
def export(model_file: str, name: str, save: str | None, force: bool) -> None:
    """Write a model as one C99 file.

    It defines NAME_state, NAME_init and NAME_step, and allocates no memory.
    """
    require_writable([save] if save else [], [model_file], force)
    deliver(sysid.load(model_file).to_c(name), save)
