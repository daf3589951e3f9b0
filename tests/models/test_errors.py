"""Bad arguments get an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

from sysid.models import (
    IIR,
    NARMAX,
    DeadZone,
    GreyBox,
    Hammerstein,
    Polynomial,
    Spline,
    Volterra,
    Volterra2,
    Wiener,
    WienerHammerstein,
)
from tests.zoo import LOWPASS, MODELS, SPLINE, TWO_INPUTS, angle, pendulum

NAMED = IIR([[1], [2]], [1], input_names=["a", "b"])
SWING = {"stiffness": 1.0, "damping": 1.0}
MISTAKES = {
    "a[0] != 0": lambda: IIR([1], [0, 1]),
    "b must be a list": lambda: IIR([], [1]),
    "b must be finite": lambda: IIR([np.nan], [1]),
    "b must hold real": lambda: IIR(np.array([1j]), [1]),
    "a must hold real": lambda: IIR([1], "one"),
    "offset must be one number": lambda: IIR([1], [1], offset=[1, 2]),
    "dt must be a positive": lambda: IIR([1], [1], dt=0),
    "names that differ": lambda: IIR([1], [1], input_names=["y"]),
    "has 1 channel(s)": lambda: IIR([1], [1], input_names=["a", "b"]),
    "units names ['v']": lambda: IIR([1], [1], units={"v": "m"}),
    "units must be text": lambda: IIR([1], [1], units={"u": 3}),
    "'rest' or 'steady'": lambda: IIR([1], [1], initial_state="estimate"),
    "from the constant upwards": lambda: Polynomial([]),
    "strictly increasing": lambda: Spline([0, 0], [1, 2]),
    "within 1e60": lambda: Spline([-1e308, 1e308], [1, 2]),
    "2 knots and 3 values": lambda: Spline([0, 1], [1, 2, 3]),
    "must not exceed": lambda: DeadZone(1, 0),
    "must be a static block": lambda: Hammerstein(np.tanh, LOWPASS),
    "a list of 2": lambda: Hammerstein([SPLINE], TWO_INPUTS),
    "must be an IIR": lambda: Wiener(SPLINE, LOWPASS),
    "a single input": lambda: WienerHammerstein(LOWPASS, SPLINE, TWO_INPUTS),
    "sample times": lambda: WienerHammerstein(IIR([1], [1], dt=1), SPLINE, IIR([1], [1], dt=2)),
    "[h0, h1, ...]": lambda: Volterra([1.0]),
    "h2 must have shape (2, 2)": lambda: Volterra2(0, [1, 2], [1, 2, 3]),
    "needs 10 values": lambda: Volterra2.from_vector(np.ones(9), 3),
    "memory must be": lambda: Volterra2.from_vector([1], 2.5),
    "the limit is 5000": lambda: Volterra2(0, np.ones(100), np.eye(100)),
    "map each term": lambda: NARMAX(["u[k]"]),
    "one number per term": lambda: NARMAX({"u[k]": [1, 2]}),
    "given twice": lambda: NARMAX({"u[k]*y[k-1]": 1, "y[k-1]*u[k]": 2}),
    "must be text": lambda: NARMAX({1: 1}),
    "functions of (x, u, p)": lambda: GreyBox(None, angle, SWING, 2),
    "needs the sample time": lambda: GreyBox(pendulum, angle, SWING, 2, continuous=True),
    "n_states is 3": lambda: GreyBox(pendulum, angle, SWING, 3),
    "fail on 1 state(s)": lambda: GreyBox(pendulum, angle, SWING, 1),
    "NaN in row 1": lambda: LOWPASS.simulate([0, np.nan]),
    "model has 2 input(s)": lambda: TWO_INPUTS.simulate([0, 1]),
    "in that order": lambda: NAMED.simulate(pd.DataFrame({"b": [1], "a": [2]})),
    "at most as many": lambda: LOWPASS.simulate([0], y_init=[0, 1]),
    "not both": lambda: LOWPASS.simulate([0], y_init=[0], initial_state="rest"),
    "needs 3 values": lambda: LOWPASS.simulate([0], initial_state=[0]),
    "e must have 2 rows": lambda: MODELS["narmax"].simulate([0, 1], e=[0]),
    "u_k must hold 2 number(s)": lambda: NAMED.stepper().step(1.0),
    "u_k must be finite": lambda: LOWPASS.stepper().step(np.nan),
    "u_k has the columns": lambda: NAMED.stepper().step(pd.Series({"b": 1, "a": 2})),
    "'steady' or a state": lambda: LOWPASS.stepper("stedy"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError) as error:  # noqa: PT011
        MISTAKES[message]()
    assert message in str(error.value)


def test_an_unknown_argument_is_refused():
    with pytest.raises(TypeError, match="'sample_time'"):
        IIR([1], [1], sample_time=1)
