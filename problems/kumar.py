"""Kumar et al. (2022): the lockdown model (1), and system (15) with objective (17) for the time after it."""

import casadi as ca

from covidocp import Model, Problem, assumed, inferred, printed

CITATION = (
    "R. P. Kumar, S. Basu, P. K. Santra, D. Ghosh and G. S. Mahapatra (2022). Optimal control design incorporating "
    "vaccination and treatment on six compartment pandemic dynamical system. Results in Control and Optimization, "
    "100115. doi:10.1016/j.rico.2022.100115"
)
TABLE, TEXT = printed("Table 2"), printed("section 9")


def _rates(m: Model) -> tuple[ca.SX, ...]:
    """The parameters that both systems have."""
    return (
        m.parameter("Lambda", 7e4, "births per day", TABLE),
        m.parameter("beta", 121e-11, "effective contact rate of the asymptomatic", TABLE),
        m.parameter("gamma1", 0.125, "rate from exposed to asymptomatic", TABLE),
        m.parameter("gamma2", 0.101, "recovery rate of the exposed", TABLE),
        m.parameter("delta1", 0.17, "rate from asymptomatic to symptomatic", TABLE),
        m.parameter("delta2", 0.08, "recovery rate of the asymptomatic", TABLE),
        m.parameter("mu1", 1e-4, "death rate from the disease, asymptomatic", TABLE),
        m.parameter("mu2", 11e-4, "death rate from the disease, symptomatic", TABLE),
        m.parameter("d", 4e-5, "natural death rate", TABLE),
        m.parameter("epsilon", 0.077, "recovery rate of the symptomatic", TABLE),
    )


def problem() -> Problem:
    m = Model(
        "kumar",
        title="Vaccination and treatment in India",
        citation=CITATION,
        time_unit="day",
        horizon=100,
        horizon_source=assumed("the text gives none"),
    )
    Lambda, beta, gamma1, gamma2, delta1, delta2, mu1, mu2, d, epsilon = _rates(m)
    W1 = m.parameter("W1", 1e4, "weight of the exposed", TEXT)
    W2 = m.parameter("W2", 1e4, "weight of the asymptomatic", TEXT)
    W3 = m.parameter("W3", 1e4, "weight of the symptomatic", TEXT)
    W4 = m.parameter("W4", 5e8, "weight of vaccination", TEXT)
    W5 = m.parameter("W5", 5e10, "weight of treating the asymptomatic", TEXT)
    W6 = m.parameter("W6", 5e10, "weight of treating the symptomatic", TEXT)

    S = m.state("S", 1.3446e9, "susceptible", TEXT)
    E = m.state("E", 3e6, "exposed", TEXT)
    IA = m.state("IA", 1e6, "infected, asymptomatic", TEXT)
    IS = m.state("IS", 255525, "infected, symptomatic", TEXT)
    R = m.state("R", 1e6, "recovered", TEXT)

    bounds = printed("section 8")
    v1 = m.control("v1", 0, 1, "vaccination of the exposed", bounds)
    v2 = m.control("v2", 0, 1, "treatment of the asymptomatic", bounds)
    v3 = m.control("v3", 0, 1, "treatment of the symptomatic", bounds)

    m.dynamics(
        S=Lambda - beta * S * IA - d * S,
        E=beta * S * IA - (gamma1 + gamma2 + d + v1) * E,
        IA=gamma1 * E - (delta1 + delta2 + mu1 + d + v2) * IA,
        IS=delta1 * IA - (d + mu2 + epsilon + v3) * IS,
        R=(gamma2 + v1) * E + (delta2 + v2) * IA + (epsilon + v3) * IS - d * R,
    )
    m.minimize(running=W1 * E + W2 * IA + W3 * IS + (W4 * v1**2 + W5 * v2**2 + W6 * v3**2) / 2)
    m.epidemic(infected=["E", "IA", "IS"], new_infections={"E": beta * S * IA})
    return m.build()


def lockdown() -> Problem:
    m = Model(
        "kumar-lockdown",
        title="Lockdown in India, without controls",
        citation=CITATION,
        time_unit="day",
        horizon=283,
        horizon_source=printed("section 9: 23 March to 31 December 2020"),
        notes=[
            "Day 0 is 23 March 2020, and IS stands for India's active cases. D is ours: it counts the deaths.",
            "Our copy of the paper lacks Table 3, so the initial state is not the paper's.",
        ],
    )
    Lambda, beta, gamma1, gamma2, delta1, delta2, mu1, mu2, d, epsilon = _rates(m)
    alpha1 = m.parameter("alpha1", 53e-4, "rate of entering lockdown", TABLE)
    alpha2 = m.parameter("alpha2", 10e-4, "rate of leaving lockdown", TABLE)

    fitted = inferred("least squares on India's active cases and deaths, with Table 2 held fixed")
    counted = inferred("India's count on 23 March 2020")
    S = m.state("S", 6.723e8, "susceptible", fitted)
    L = m.state("L", 1.35e9 - S, "in lockdown", assumed("the rest of a population of 1.35e9"))
    E = m.state("E", 2869, "exposed", fitted)
    IA = m.state("IA", 1000, "infected, asymptomatic", assumed("Table 3 is missing"))
    IS = m.state("IS", 463, "infected, symptomatic", counted)
    R = m.state("R", 25, "recovered", assumed("Table 3 is missing"))
    m.state("D", 9, "dead of the disease", counted)

    m.dynamics(
        S=Lambda + alpha2 * L - (alpha1 + d) * S - beta * S * IA,
        L=alpha1 * S - (alpha2 + d) * L,
        E=beta * S * IA - (gamma1 + gamma2 + d) * E,
        IA=gamma1 * E - (delta1 + delta2 + mu1 + d) * IA,
        IS=delta1 * IA - (d + mu2 + epsilon) * IS,
        R=gamma2 * E + delta2 * IA + epsilon * IS - d * R,
        D=mu1 * IA + mu2 * IS,
    )
    m.epidemic(infected=["E", "IA", "IS"], new_infections={"E": beta * S * IA})

    example = {
        "Lambda": 6e4,
        "alpha1": 5e-3,
        "alpha2": 1e-3,
        "beta": 7e-10,
        "gamma1": 0.08,
        "gamma2": 0.05,
        "delta1": 0.075,
        "delta2": 0.05,
        "mu1": 1e-4,
        "mu2": 1e-3,
        "epsilon": 0.07,
    }
    m.scenario("dies-out", set={**example, "d": 4e-5}, meaning="the example with R0 below 1 (Figure 2)", source=TEXT)
    m.scenario("endemic", set={**example, "d": 2e-5}, meaning="the example with R0 above 1 (Figure 3)", source=TEXT)
    m.scenario("no-lockdown", set={"alpha1": 0}, meaning="nobody enters lockdown", source=printed("Figure 14"))
    return m.build()
