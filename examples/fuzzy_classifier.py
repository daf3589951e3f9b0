"""Tune a Sugeno fuzzy classifier with HS-CSA, beside HS and CSA alone (Wang 2009, [P5]).

Each class has one rule: "if x1 is near c1 and x2 is near c2 and ..., then this class". The solver
finds the centre and the width of each Gaussian membership function. The data are scikit-learn's
copies of Fisher's iris and Forina's wine measurements.
"""

import numpy as np
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.datasets import load_iris, load_wine
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from sysid.solvers import minimize

SOLVERS = ["HS-CSA", "HS", "CSA"]
DATA = {"Iris": load_iris, "Wine": load_wine}


def rule_outputs(candidates, features):
    """Return the weighted average of the rules' one-hot consequents: (n, classes, samples)."""
    centres, widths = candidates.reshape(len(candidates), 2, -1, features.shape[1]).swapaxes(0, 1)
    weights = 0.5 / widths**2
    # The product of Gaussian memberships, multiplied out so that it takes two matrix products.
    exponents = (2 * weights * centres) @ features.T - weights @ features.T**2
    exponents -= (weights * centres**2).sum(axis=2, keepdims=True)
    firing = np.exp(exponents - exponents.max(axis=1, keepdims=True))
    return firing / firing.sum(axis=1, keepdims=True)


class SugenoClassifier(ClassifierMixin, BaseEstimator):
    """A zero-order Sugeno system on features in [0, 1]."""

    def __init__(self, solver="HS-CSA", random_state=None):
        self.solver, self.random_state = solver, random_state

    def fit(self, features, labels):
        self.classes_ = np.unique(labels)
        targets, size = self.classes_[:, None] == labels, len(self.classes_) * features.shape[1]
        self.rules_ = minimize(
            lambda rules: ((rule_outputs(rules, features) - targets) ** 2).sum(axis=(1, 2)),
            [(0, 1)] * size + [(0.1, 1)] * size,
            self.solver,
            max_evaluations=2000,
            vectorized=True,
            random_state=self.random_state,
        ).x
        return self

    def predict(self, features):
        return self.classes_[rule_outputs(self.rules_[None], features)[0].argmax(axis=0)]


def accuracies(load, solver, seed):
    classifier = make_pipeline(MinMaxScaler(), SugenoClassifier(solver, seed))
    folds = StratifiedKFold(5, shuffle=True, random_state=seed)
    return cross_val_score(classifier, *load(return_X_y=True), cv=folds)


def plot(scores):
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), DATA, strict=True):
        for place, solver in enumerate(SOLVERS):
            folds = 100 * scores[name, solver]
            axes.plot(place + np.linspace(-0.15, 0.15, len(folds)), folds, "o", color="C0")
            axes.hlines(folds.mean(), place - 0.3, place + 0.3, color="black")
        axes.set(title=name, xticks=range(len(SOLVERS)), xticklabels=SOLVERS)
    figure.axes[0].set_ylabel("Held-out accuracy (%)")
    figure.legend(["One fold", "Mean"], loc="outside lower center", ncols=2)
    return figure


def main(seed=0):
    scores = {(name, s): accuracies(DATA[name], s, seed) for name in DATA for s in SOLVERS}
    for (name, solver), folds in scores.items():
        print(f"{name}, {solver:7}{folds.mean():.1%} +- {folds.std(ddof=1):.1%}")
    plot(scores).savefig("fuzzy_classifier.png", dpi=120)
    return scores


if __name__ == "__main__":
    main()
