"""The measurements behind the figures in docs/. Run one from the checkout, with ``python -m``.

The peers' interpreter has no sysid, so no ``__init__.py`` in this package imports anything.
"""
