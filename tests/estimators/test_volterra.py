import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, lsq_linear, minimize
from scipy.special import huber
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.preprocessing import PolynomialFeatures

from sysid import VolterraEstimator
from sysid.datasets import load_benchmark, make_heat_exchanger, make_rational
from sysid.models import Volterra
from sysid.solvers import IGHS

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
U, Y = make_rational(300, sigma=0.02, random_state=0)


def regressors(u, memory, order=2):
    """The rows of Li and Li's eq. 5 from rest, built without the package."""
    lags = np.column_stack([np.r_[np.zeros(lag), u[: len(u) - lag]] for lag in range(memory)])
    return PolynomialFeatures(order).fit_transform(lags)


def values(estimator):
    return np.array(list(estimator.model_.parameters.values()))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(("policy", "skipped"), [("rest", 0), ("estimate", 3)])
def test_auto_is_least_squares(order, policy, skipped):
    fitted = VolterraEstimator(4, order, initial_state=policy).fit(U, Y)
    expected, (total,), *_ = np.linalg.lstsq(regressors(U, 4, order)[skipped:], Y[skipped:])
    assert_allclose(values(fitted), expected, atol=1e-10)
    assert_allclose(fitted.result_.x, expected, atol=1e-10)
    assert fitted.result_.fun == pytest.approx(total / (len(Y) - skipped))


def test_bounds_give_the_exact_bounded_optimum():
    u, y = make_heat_exchanger(100, random_state=0)
    fitted = VolterraEstimator(5, solver="LS", bounds=(-1, 1), initial_state="rest").fit(u, y)
    assert_allclose(values(fitted), lsq_linear(regressors(u, 5), y, (-1, 1), "bvls").x, atol=1e-7)


def test_bounds_by_name():
    bounds = {"h1[1]": (None, 0.3), "h2[0, 1]": (0.25, 0.25)}
    fitted = VolterraEstimator(3, bounds=bounds).fit(U, Y)
    assert fitted.model_.parameters["h1[1]"] == pytest.approx(0.3)
    assert fitted.model_.parameters["h2[0,1]"] == 0.25
    with pytest.raises(ValueError, match=r"'h1\[7\]', which is no parameter.*h1\[2\]"):
        VolterraEstimator(3, bounds={"h1[7]": (0, 1)}).fit(U, Y)


@pytest.mark.parametrize("loss", ["absolute", "max"])
@pytest.mark.parametrize("solver", ["auto", "CMA-ES"])
def test_losses_with_corners_reach_the_linear_programs_optimum(loss, solver):
    X = regressors(U, 3)
    slack = np.eye(len(Y)) if loss == "absolute" else np.ones((len(Y), 1))
    cost = np.r_[np.zeros(X.shape[1]), np.ones(slack.shape[1]) / slack.shape[1]]
    best = linprog(cost, np.block([[X, -slack], [-X, -slack]]), np.r_[Y, -Y], bounds=(None, None))
    arguments = {"loss": loss, "solver": solver, "initial_state": "rest", "random_state": 0}
    fitted = VolterraEstimator(3, **arguments).fit(U, Y)
    errors = np.abs(fitted.predict(U) - Y)
    assert fitted.result_.fun == pytest.approx(
        errors.mean() if loss == "absolute" else errors.max()
    )
    assert fitted.result_.fun == pytest.approx(best.fun, rel=2e-3)


def test_huber_bends_at_the_robust_spread_of_its_residuals():
    y = Y + 5.0 * (np.arange(len(Y)) % 60 == 30)
    fitted, X = (
        VolterraEstimator(3, loss="huber", initial_state="rest", screen=False).fit(U, y),
        regressors(U, 3),
    )
    bend = 1.345 * 1.4826 * np.median(np.abs(fitted.predict(U) - y))
    best = minimize(lambda h: huber(bend, X @ h - y).sum(), np.zeros(X.shape[1]), tol=1e-10)
    assert_allclose(values(fitted), best.x, atol=2e-3)


@pytest.mark.parametrize("bounds", [None, (-1e3, 1e3)])
def test_ridge_is_scikit_learns_on_standardised_signals(bounds):
    u = 2.0 + U
    X = regressors((u - u.mean()) / u.std(), 3)[2:, 1:]
    fitted = VolterraEstimator(3, alpha=40.0, bounds=bounds).fit(u, Y)
    assert_allclose(fitted.predict(u)[2:], Ridge(40.0).fit(X, Y[2:]).predict(X), atol=1e-9)


def test_ridge_lifts_the_need_for_samples_and_can_be_chosen():
    fresh = make_rational(500, random_state=1)
    u, y = make_rational(80, sigma=0.1, random_state=0)
    scores = [VolterraEstimator(9, alpha=alpha).fit(u, y).score(*fresh) for alpha in (0, "auto")]
    assert scores[1] > scores[0] + 0.05
    with pytest.raises(ValueError, match="needs at least 63 samples"):
        VolterraEstimator(9).fit(u[:40], y[:40])
    assert VolterraEstimator(9, alpha=1.0).fit(u[:40], y[:40]).score(*fresh) > 0


def test_memory_and_delay_come_from_the_data():
    rng = np.random.default_rng(0)
    h1, u = np.array([0, 0, 0, 1, 0.5, -0.5]), rng.normal(size=1000)
    y = Volterra([0.2, h1, 0.3 * np.outer(h1, h1)]).simulate(u) + 0.05 * rng.normal(size=1000)
    for delay, expected in [(0, (0, 6)), ("auto", (3, 3))]:
        model = VolterraEstimator(delay=delay).fit(u, y).model_
        assert (model.delay, model.memory) == expected
        assert_allclose(model.h1, h1, atol=0.01)


def test_the_centred_form_is_shown_where_expanding_loses_digits():
    model = VolterraEstimator(2, order=5).fit(1e5 + 100 * U, Y).model_
    assert all(name.endswith("(centred)") for name in model.parameters)
    assert "(u[k] - " in model.equation()


def test_a_solver_that_ends_short_says_so_and_polish_mends_it():
    short = VolterraEstimator(5, solver="ighs", max_evaluations=100, random_state=0)
    with pytest.warns(ConvergenceWarning, match="IGHS ended .* above the exact least-squares"):
        result = short.fit(U, Y).result_
    assert (result.nfev, len(result.history), result.history[-1]) == (100, 100, result.fun)
    exact = VolterraEstimator(5).fit(U, Y).result_.fun
    assert result.fun > 1.05 * exact == pytest.approx(1.05 * result.optimum)
    assert short.set_params(polish=True).fit(U, Y).result_.fun == pytest.approx(exact)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_restarts_keep_the_best_whatever_the_number_of_jobs():
    def cost(**arguments):
        solver = IGHS(n_iterations=300)
        return (
            VolterraEstimator(3, solver=solver, random_state=3, **arguments).fit(U, Y).result_.fun
        )

    assert cost(n_restarts=6, n_jobs=2) == cost(n_restarts=6) < cost()


def test_verbose_shows_progress(capsys):
    VolterraEstimator(2, solver="IGHS", verbose=True, random_state=0).fit(U, Y)
    assert "IGHS: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"memory": 0}, "memory must be"),
        ({"memory": 2.5}, "memory must be"),
        ({"memory": 200}, "20301 parameters; the limit"),
        ({"alpha": -1}, "alpha must be"),
        ({"loss": "l2"}, "loss must be one of"),
        ({"solver": "IGSH"}, "Did you mean"),
        ({"solver": "LS", "loss": "huber"}, "LS needs the squared loss"),
        ({"solver": "LM", "loss": "max"}, "LM needs a smooth loss"),
        ({"bounds": (1, -1)}, "lower <= upper"),
        ({"initial_state": "zero"}, "initial_state must be"),
        ({"dt": -1}, "dt must be"),
        ({"n_restarts": 0}, "n_restarts must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        VolterraEstimator(**arguments).fit(U, Y)


@pytest.mark.filterwarnings("ignore::sysid.exceptions.ExcitationWarning")
@pytest.mark.filterwarnings("ignore::sysid.exceptions.PoorFitWarning")
@pytest.mark.parametrize("name", ["exchanger", "ced", "cascaded_tanks"])
@pytest.mark.parametrize("memory", ["auto", 8])
@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e5, 100), (0, 1e-9)])
@pytest.mark.long
def test_ighs_reaches_the_optimum_on_measured_data(data_folder, name, memory, offset, scale):
    train = load_benchmark(name).train
    u, y = ([offset + scale * signal for signal in side] for side in zip(*train, strict=True))
    found = VolterraEstimator(memory, basis="lags", solver="IGHS", random_state=0).fit(u, y)
    exact = VolterraEstimator(found.model_.memory, delay=found.model_.delay, solver="LS").fit(u, y)
    assert 1 - 1e-6 < found.result_.fun / exact.result_.fun < 1.01


def test_ighs_on_the_exchanger(data_folder):
    benchmark = load_benchmark("exchanger")
    fitted = VolterraEstimator(solver="IGHS", random_state=0).fit(*benchmark.train[0])
    u, y = benchmark.tests["test"]
    assert np.sqrt(np.mean((fitted.predict(u, y[:50]) - y)[50:] ** 2)) < 0.19
