"""Harmony search and its three refinements, as compared by Li and Li (2016).

The paper's bandwidths and mutation scale belong to the box [-1, 1]. Here they are in units of
half the box's width, so the printed values keep their meaning in any box.
"""

from dataclasses import dataclass

import numpy as np

from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Rate, Size
from sysid.solvers._harmony.improvisation import Rule
from sysid.solvers._harmony.memory import HarmonyMemory

_LARGEST_PUBLISHED_DIMENSION = 45


@dataclass(kw_only=True)
class HS(Iterative):
    """Harmony search (Geem, Kim and Loganathan 2001), with the settings of Li and Li (2016).

    Each variable of a new harmony is recalled from a random member, and perhaps shifted, or else
    drawn afresh. The harmony replaces the worst member if it is better.

    Parameters
    ----------
    n_iterations : int, optional
        Improvisations, NI.
    population_size : int
        Harmony memory size, HMS.
    memory_rate : float
        Probability of recalling a variable, HMCR.
    pitch_rate : float
        Probability of shifting a recalled variable, PAR.
    bandwidth : float
        Largest shift, bw, in half-widths of the box; the paper's box is [-1, 1].
    """

    population_size: Size = 5
    memory_rate: Rate = 0.95
    pitch_rate: Rate = 0.3
    bandwidth: Positive = 0.01

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        self._memory(problem, rng).search()

    def _memory(self, problem: Problem, rng: np.random.Generator) -> HarmonyMemory:
        rule = Rule(
            memory_rate=float(self.memory_rate),
            pitch_rate=_pair(self.pitch_rate, self.pitch_rate),
            bandwidth=_pair(self.bandwidth, self.bandwidth),
        )
        return HarmonyMemory(problem, self.population_size, rule, rng)


@dataclass(kw_only=True)
class IHS(Iterative):
    """Improved harmony search (Mahdavi et al. 2007), with the settings of Li and Li (2016).

    As `HS`, but the pitch rate rises linearly over the run and the bandwidth falls exponentially.

    Parameters
    ----------
    n_iterations : int, optional
        Improvisations, NI.
    population_size : int
        Harmony memory size, HMS.
    memory_rate : float
        Probability of recalling a variable, HMCR.
    min_pitch_rate, max_pitch_rate : float
        PAR_min and PAR_max.
    min_bandwidth, max_bandwidth : float
        bw_min and bw_max, in half-widths of the box; the paper's box is [-1, 1].
    """

    population_size: Size = 5
    memory_rate: Rate = 0.95
    min_pitch_rate: Rate = 0.35
    max_pitch_rate: Rate = 0.99
    min_bandwidth: Positive = 1e-5
    max_bandwidth: Positive = 0.1

    def validate(self) -> None:
        super().validate()
        self._require_order("min_pitch_rate", "max_pitch_rate")
        self._require_order("min_bandwidth", "max_bandwidth")

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        rule = Rule(
            memory_rate=float(self.memory_rate),
            pitch_rate=_pair(self.min_pitch_rate, self.max_pitch_rate),
            bandwidth=_pair(self.max_bandwidth, self.min_bandwidth),
        )
        HarmonyMemory(problem, self.population_size, rule, rng).search()


@dataclass(kw_only=True)
class NGHS(Iterative):
    """Novel global harmony search (Zou et al. 2010), as in Table 1 of Li and Li (2016).

    A new harmony lies between the worst member and its mirror image in the best; a few variables
    are drawn afresh. It replaces the worst member.

    Parameters
    ----------
    n_iterations : int, optional
        Improvisations, NI.
    population_size : int
        Harmony memory size, HMS.
    mutation_rate : float
        Probability of drawing a variable afresh, p_m.
    greedy : bool
        Whether only a better harmony replaces the worst member.

    Notes
    -----
    The paper states both rules: its step 1 is greedy, and its step 4 accepts any harmony, as Zou
    et al. do. Neither gives all the published results; the manual's page on the papers has both.
    """

    population_size: Size = 5
    mutation_rate: Rate = 0.05
    greedy: bool = False

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        rates = _pair(self.mutation_rate, self.mutation_rate)
        rule = Rule(follows_best=True, greedy=bool(self.greedy), mutation_rate=rates)
        HarmonyMemory(problem, self.population_size, rule, rng).search()


@dataclass(kw_only=True)
class IGHS(Iterative):
    """Improved global harmony search (Li and Li 2016, Table 2).

    As `NGHS`, but a mutation is a normal or Cauchy step from the best member, at a falling rate,
    and now and then each member competes with a random point of the box that the memory spans.

    Parameters
    ----------
    n_iterations : int, optional
        Improvisations, NI. With the default settings one takes 1.5 evaluations on average.
    population_size : int
        Harmony memory size, HMS.
    min_mutation_rate, max_mutation_rate : float, optional
        The last and the first p_m of eq. 9. By default the paper's 0.01 and 0.1; see the notes.
    decay_share : float
        Share of the run over which the rate falls, NI_0 / NI.
    mutation_scale : float
        Scale of eq. 8, in half-widths of the box; the paper's box is [-1, 1].
    opposition_rate : float
        Probability of the opposition step, eq. 12.

    Notes
    -----
    The paper gives the minimal rate as 0.1 in section 5.1 and as 0.01 in section 5.3; the latter
    is used. The opposition step belongs to the improvisation, as in Table 2. After it, the new
    harmony always replaces the worst member, by step 4 of `NGHS`.

    The paper's problems have at most 45 variables. Far beyond that its rates spoil nearly every
    harmony and the search stalls, so there the default rates shrink with the dimension.
    """

    population_size: Size = 5
    min_mutation_rate: Rate | None = None
    max_mutation_rate: Rate | None = None
    decay_share: Positive = 0.75
    mutation_scale: Positive = 0.1
    opposition_rate: Rate = 0.1

    def validate(self) -> None:
        super().validate()
        self._require_order("min_mutation_rate", "max_mutation_rate")

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        rule = Rule(
            follows_best=True,
            greedy=False,
            mutation_rate=self._mutation_rates(problem.dimension),
            decay_share=float(self.decay_share),
            mutation_scale=float(self.mutation_scale),
            opposition_rate=float(self.opposition_rate),
        )
        HarmonyMemory(problem, self.population_size, rule, rng).search()

    def _mutation_rates(self, dimension: int) -> tuple[float, float]:
        shrink = min(1.0, _LARGEST_PUBLISHED_DIMENSION / dimension)
        first, last = self.max_mutation_rate, self.min_mutation_rate
        if first is None:
            first = max(0.1 * shrink, last or 0.0)
        return _pair(first, min(0.01 * shrink, first) if last is None else last)


def _pair(first: float, last: float) -> tuple[float, float]:
    """Integers among the settings would have the steps compiled again."""
    return float(first), float(last)
