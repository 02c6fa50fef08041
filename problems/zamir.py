"""Zamir et al. (2020): system (4) with objective (5)."""

from covidocp import Model, Problem, assumed, inferred, printed

CITATION = (
    "M. Zamir, Z. Shah, F. Nadeem, A. Memood, H. Alrabaiah and P. Kumam (2020). Non Pharmaceutical Interventions for "
    "Optimal Control of COVID-19. Computer Methods and Programs in Biomedicine, 105642. doi:10.1016/j.cmpb.2020.105642"
)


def problem() -> Problem:
    m = Model(
        "zamir",
        title="Non-pharmaceutical interventions",
        citation=CITATION,
        time_unit="day",
        horizon=100,
        horizon_source=assumed("the text gives none"),
        notes=[
            "E carries no cost, so the optimum lifts h1 just before the end and leaves an outbreak behind the horizon.",
            "The paper asks for controls below 1. We allow 1 itself, since the optimum lies on that bound.",
        ],
    )
    table, text = printed("Table 1"), printed("section 5")

    Lambda = m.parameter("Lambda", 0.0015875, "recruitment rate", table)
    mu = m.parameter("mu", 0.00004, "natural death rate", table)
    c2 = m.parameter("c2", 0.24666, "infectiousness of I2, relative to I1", table)
    c3 = m.parameter("c3", 0.0103, "infectiousness of H, relative to I1", table)
    c4 = m.parameter("c4", 0.31666, "infectiousness of E, relative to I1", table)
    beta1 = m.parameter("beta1", 0.03, "transmission rate from the symptomatic", table)
    beta2 = m.parameter("beta2", 0.0147, "transmission rate from contaminated goods", table)
    kappaE = m.parameter("kappaE", 0.142857, "inverse of the incubation period", table)
    kI = m.parameter("kI", 0.1492537, "rate of clinical detection", table)
    ktheta = m.parameter("ktheta", 0.071428, "rate from quarantine to hospital", table)
    rn = m.parameter("rn", 0.035714, "recovery rate without treatment", table)
    rt = m.parameter("rt", 0.047619, "recovery rate with treatment", table)
    r1 = m.parameter("r1", 0.25, "share of the exposed who get symptoms", table)
    r2 = m.parameter("r2", 0.16, "share of the exposed who are quarantined", table)
    xi1 = m.parameter("xi1", 0.009, "shedding by I1", table)
    xi2 = m.parameter("xi2", 0.09, "shedding by I2", table)
    xi3 = m.parameter("xi3", 0.07, "shedding by H", table)
    D1 = m.parameter("D1", 0.01, "death rate with treatment", table)
    D2 = m.parameter("D2", 0.012, "death rate without treatment", table)
    A = m.parameter("A", 0.00635, "supply of goods", inferred("Table 1 has 4 Gamma_h, which we read as 4 Lambda"))
    epsilon = m.parameter("epsilon", 0.1, "decay rate of the virus on goods", table)
    eX = m.parameter("eX", 0.835, "expiry rate of goods", table)
    a1 = m.parameter("a1", 0.0181, "weight of the symptomatic", text)
    a2 = m.parameter("a2", 0.010, "weight of the asymptomatic", text)
    a3 = m.parameter("a3", 0.1, "weight of contaminated goods", text)
    g1 = m.parameter("g1", 0.081, "weight of staying at home", text)
    g2 = m.parameter("g2", 0.01, "weight of masks and hand washing", text)
    g3 = m.parameter("g3", 0.1, "weight of testing", text)
    g4 = m.parameter("g4", 0.008, "weight of sanitiser", text)

    S = m.state("S", 2000, "susceptible", text)
    E = m.state("E", 10, "exposed", text)
    I1 = m.state("I1", 10, "infected, symptomatic", text)
    Q = m.state("Q", 5, "in quarantine", text)
    H = m.state("H", 5, "in hospital", text)
    R = m.state("R", 5, "recovered", text)
    I2 = m.state("I2", 15, "infected, asymptomatic", text)
    Ws = m.state("Ws", 4000, "clean goods", text)
    Wi = m.state("Wi", 100, "contaminated goods", text)

    bounds = printed("section 4, where the upper bound is open")
    h1 = m.control("h1", 0, 1, "staying at home", bounds)
    h2 = m.control("h2", 0, 1, "masks and hand washing", bounds)
    h3 = m.control("h3", 0, 1, "quick testing", bounds)
    h4 = m.control("h4", 0, 1, "sanitiser", bounds)

    incidence = m.define("incidence", (beta1 * (1 - h1) * (I1 + c2 * I2 + c3 * H + c4 * E) + beta2 * (1 - h2) * Wi) * S)
    shedding = m.define("shedding", (xi1 * I1 + xi2 * I2 + xi3 * H) * Ws)
    m.dynamics(
        S=Lambda - incidence - mu * S,
        E=incidence - (kappaE + mu) * E,
        I1=r1 * kappaE * E - (kI * (1 + h3) + D2 + mu) * I1,
        Q=r2 * kappaE * E - (ktheta + mu) * Q,
        H=kI * (1 + h3) * I1 + ktheta * Q - (rt + D1 + mu) * H,
        R=rt * H + rn * I2 - mu * R,
        I2=(1 - (r1 + r2)) * kappaE * E - (rn + D2 + mu) * I2,
        Ws=A - shedding - eX * Ws,
        Wi=shedding - (epsilon * (1 + h4) + eX) * Wi,
    )
    m.minimize(running=a1 * I1 + a2 * I2 + a3 * Wi + (g1 * h1**2 + g2 * h2**2 + g3 * h3**2 + g4 * h4**2) / 2)
    # As in the paper, shedding counts as a transition and not as a new infection.
    m.epidemic(infected=["E", "I1", "Q", "H", "I2", "Wi"], new_infections={"E": incidence})

    m.scenario(
        "table2",
        set={"A": 0.835, "eX": 0.0333, "rn": 0.047619},
        meaning="the values that Table 2 lists in place of Table 1's",
        source=printed("Table 2"),
    )
    return m.build()
