"""SEIR epidemics in mixing groups, with a vaccination rate for each. All numbers are made up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import covidocp

HORIZON, BETA, SIGMA, GAMMA, MOST_RATE, SUPPLY = 120, 0.45, 0.25, 0.2, 0.03, 0.006
TRAVEL = 0.05  # the share of contacts that is with each of the two neighbouring regions


@dataclass(frozen=True)
class Ages:
    """`regions` in a row, each of `ages` groups. They may share a `supply` of doses, which are free if `linear`."""

    ages: int
    regions: int = 1
    supply: bool = False
    linear: bool = False

    def __len__(self) -> int:
        return self.ages * self.regions

    @property
    def effort(self) -> float:
        return 0.0 if self.linear else 20.0

    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The contacts, the harm of an infection, and the share that starts exposed, and infectious as well."""
        age = (np.arange(self.ages) + 0.5) / self.ages
        contacts = (1.4 - 0.8 * age[:, None]) * (0.5 + 1.5 * np.exp(-4 * np.abs(age[:, None] - age))) / self.ages
        travel = TRAVEL * (np.eye(self.regions, k=1) + np.eye(self.regions, k=-1))
        travel += np.diag(1 - travel.sum(axis=1))
        # The reference optima are for coefficients printed to six decimals, which NumPy would round otherwise.
        harms = [0.2 + 4 * each**3 for each in age.tolist()]
        contacts, harm = (np.char.mod("%.6f", table).astype(float) for table in (contacts, harms))
        seeds = np.geomspace(1e-3, 1e-5, self.regions)
        return np.kron(travel, contacts), np.tile(harm, self.regions), np.repeat(seeds, self.ages)

    def problem(self) -> covidocp.Problem:
        m, (contacts, harm, seeds) = covidocp.Model(f"groups-{len(self)}", horizon=HORIZON), self.tables()
        beta, sigma, gamma = m.parameter("beta", BETA), m.parameter("sigma", SIGMA), m.parameter("gamma", GAMMA)
        groups = [
            [m.state(f"{name}{i}", value) for name, value in zip("SEIR", (1 - 2 * seed, seed, seed, 0), strict=True)]
            for i, seed in enumerate(seeds.tolist())
        ]
        cost = doses = 0
        for i, (S, E, I, _) in enumerate(groups):
            v = m.control(f"v{i}", 0, MOST_RATE)
            new = beta * S * sum(float(contacts[i, j]) * groups[j][2] for j in np.flatnonzero(contacts[i]))
            slopes = -new - v * S, new - sigma * E, sigma * E - gamma * I, gamma * I + v * S
            m.dynamics({f"{name}{i}": slope for name, slope in zip("SEIR", slopes, strict=True)})
            cost, doses = cost + float(harm[i]) * I + self.effort * v**2, doses + v * S
        m.minimize(running=cost / len(self))
        if self.supply:
            m.path(doses / len(self) <= SUPPLY)
        return m.build()
