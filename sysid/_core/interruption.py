"""Ctrl-C, also where it arrives in another form."""


def is_interruption(error: BaseException | None) -> bool:
    """Look through the causes too: compiled code wraps Ctrl-C in a ``SystemError``."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
