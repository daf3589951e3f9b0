"""Ctrl-C, also where it arrives in another form."""


def is_interruption(error: BaseException | None, earlier: BaseException | None = None) -> bool:
    """Look through the causes too: compiled code wraps Ctrl-C in a ``SystemError``.

    ``earlier`` was being handled before the work began, and so is no cause.
    """
    while error not in (None, earlier) and not isinstance(error, KeyboardInterrupt):
        assert error is not None
        error = error.__cause__ or error.__context__
    return error not in (None, earlier)
