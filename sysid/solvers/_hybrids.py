"""The hybrids of Wang (2009), each composed from the operators of its parents.

Each class follows the summary of one of [P2] to [P8] in its chapters 4 and 5. These give neither
equations nor values, so the exact moves and the defaults are this package's own.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from sysid.solvers._evolution.clonal import CSA, CloningSettings, MutationSettings, Repertoire
from sysid.solvers._evolution.differential import DE
from sysid.solvers._evolution.mind_evolution import DissimilationSettings
from sysid.solvers._frame.neighbourhoods import Neighbourhoods
from sysid.solvers._frame.population import Population
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Size, at_least
from sysid.solvers._harmony.harmony import HS
from sysid.solvers._local.annealing import CoolingSettings, Thermostat
from sysid.solvers._swarms.ant_colony import LEAST_PHEROMONE, PheromoneSettings
from sysid.solvers._swarms.particle_swarm import PSO, Swarm


@dataclass(kw_only=True)
class HSDE(HS, DE):
    """`HS` whose memory is refined by `DE`, after the summary of [P4] in Wang (2009).

    An iteration is one improvisation for each member, then one generation of DE on the memory.

    Parameters
    ----------
    n_iterations, population_size, memory_rate, pitch_rate, bandwidth
        As in `HS`, but for the meaning of an iteration.
    scaling_factor, crossover_rate, strategy
        As in `DE`.
    """

    population_size: Annotated[int, at_least(4)] = 20

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        memory = self._memory(problem, rng)
        for _ in problem.iterations():
            for _ in range(len(memory)):
                memory.step()
            self._evolve(memory)


@dataclass(kw_only=True)
class HSCSA(HS, CloningSettings):
    """`HS` whose memory evolves as antibodies, after the summary of [P5] in Wang (2009).

    An iteration is one improvisation for each member, then one round of cloning and mutation.

    Parameters
    ----------
    n_iterations, population_size, memory_rate, pitch_rate, bandwidth
        As in `HS`, but for the meaning of an iteration.
    clone_factor, mutation_decay, radius
        As in `CSA`.
    """

    population_size: Size = 10

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        memory = self._memory(problem, rng)
        antibodies = Neighbourhoods(memory, self.radius)
        for _ in problem.iterations():
            for _ in range(len(memory)):
                memory.step()
            self._proliferate(antibodies)


@dataclass(kw_only=True)
class CSADE(CSA, DE):
    """`CSA` whose antibodies are refined by `DE`, after the summary of [P6] in Wang (2009).

    Parameters
    ----------
    n_iterations, population_size, clone_factor, mutation_decay, radius, niche_radius
        As in `CSA`, whose ``optima`` the result has too.
    scaling_factor, crossover_rate, strategy
        As in `DE`.
    """

    population_size: Annotated[int, at_least(4)] = 20

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        repertoire = Repertoire(problem, self, self.niche_radius, rng)
        for _ in problem.iterations():
            self._proliferate(repertoire)
            self._evolve(repertoire.population)
            repertoire.suppress()


@dataclass(kw_only=True)
class CSASA(CSA, CoolingSettings):
    """`CSA` with the acceptance rule of `SA`, after the summary of [P7] in Wang (2009).

    An antibody also gives way to a best clone that is worse, with the Metropolis probability.

    Parameters
    ----------
    n_iterations, population_size, clone_factor, mutation_decay, radius, niche_radius
        As in `CSA`, whose ``optima`` the result has too.
    temperature, cooling_rate
        As in `SA`; the temperature falls once in a generation.
    """

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        repertoire = Repertoire(problem, self, self.niche_radius, rng)
        thermostat, costs = Thermostat(problem, self), repertoire.population.costs
        for _ in problem.iterations():
            thermostat.calibrate(costs)
            allowances = thermostat.temperature * rng.standard_exponential(len(costs))
            self._proliferate(repertoire, costs + allowances)
            repertoire.suppress()


@dataclass(kw_only=True)
class CSAMEC(CSA, DissimilationSettings):
    """`CSA` with the dissimilation of `MEC`, after the summary of [P2] in Wang (2009).

    An antibody and its clones form a group. Dissimilation replaces the mature, inferior groups,
    and suppression acts on the others. An inferior antibody gets too few clones to mature as in
    MEC. So it also counts as mature after ``patience`` generations, or if CSA would suppress it.

    Parameters
    ----------
    n_iterations, population_size, clone_factor, mutation_decay, radius, niche_radius
        As in `CSA`, whose ``optima`` the result has too.
    group_size, patience, superior_share
        As in `MEC`; a new antibody is the best of ``group_size`` random points.

    Notes
    -----
    As in the summary, the default population is smaller than that of CSA. That alone changes the
    results, so compare the two at the same ``population_size``.
    """

    population_size: Size = 10

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        repertoire = Repertoire(problem, self, self.niche_radius, rng)
        waited = np.zeros(self.population_size, dtype=np.int64)
        for _ in problem.iterations():
            self._proliferate(repertoire)
            spent, waited = repertoire.spent(), (waited + 1) * self._inferior(repertoire)
            expunged = self._dissimilate(repertoire, spent | (waited >= self.patience))
            waited[expunged], spent[expunged] = 0, False
            repertoire.renew(np.flatnonzero(spent))


@dataclass(kw_only=True)
class PSOCSAMEC(PSO, CloningSettings, DissimilationSettings):
    """`PSO` with cloning and dissimilation, after the summary of [P3] in Wang (2009).

    After each flight the particles' best positions are cloned, and each competes with its clones
    as a group (similartaxis). The particles of mature, inferior groups start again elsewhere.

    Parameters
    ----------
    n_iterations, population_size, inertia, cognitive_weight, social_weight, max_velocity
        As in `PSO`.
    clone_factor, mutation_decay, radius
        As in `CSA`.
    group_size, patience, superior_share
        As in `MEC`; a new particle is the best of ``group_size`` random points.
    """

    clone_factor: Positive = 0.5

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        bests = Population(problem, self.population_size, rng)
        swarm, groups = Swarm(bests, self), Neighbourhoods(bests, self.radius)
        for _ in problem.iterations():
            groups.ages[swarm.fly(self.inertia)] = 0
            self._proliferate(groups)
            swarm.launch(self._dissimilate(groups))


@dataclass(kw_only=True)
class ACOCSA(MutationSettings, PheromoneSettings):
    """`ACO` with the mutation and suppression of `CSA`, after the summary of [P8] in Wang (2009).

    Pheromone, not rank, decides which antibodies are cloned, so the effort goes where the cost is
    still falling. Mutations depend on an antibody's rank and on its record of success, and
    suppression keeps the antibodies apart.

    Parameters
    ----------
    n_iterations, population_size, mutation_decay, radius, niche_radius
        As in `CSA`, whose ``optima`` the result has too.
    n_local_ants, evaporation_rate
        As in `ACO`.

    Notes
    -----
    The summary has deposits in proportion to the improvement. They follow the rank instead, as in
    `ACO`: a newcomer's first gains dwarf those of a refined antibody and would draw all the ants.
    """

    niche_radius: Positive = 0.1

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        repertoire = Repertoire(problem, self, self.niche_radius, rng)
        pheromone = np.ones(self.population_size)
        for _ in problem.iterations():
            rates = self._mutation_rates(repertoire.population)
            self._send_local_ants(repertoire, pheromone, rates)
            pheromone[repertoire.suppress()] = LEAST_PHEROMONE
