"""C in single precision, and how far it strays from the model.

No family knows of this. `rewrite` turns the C text of any writer from double to float, `compiler`
builds that very text, and `deviation` runs it beside the model.

Rounding in Python would need no compiler, but would measure another program: the C code holds
other constants than ``theta``, and it rounds every sum.
"""
