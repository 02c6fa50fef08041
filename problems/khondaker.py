"""Khondaker, Kamrujjaman and Islam (2022): system (2) with objective (3)."""

from covidocp import Model, Problem, inferred, printed

CITATION = (
    "F. Khondaker, M. Kamrujjaman and M. S. Islam (2022). Optimal Control Analysis of COVID-19 Transmission Model "
    "with Physical Distance and Treatment. Advance in Biological Research 3(1), 65-76. doi:10.26855/abr.2022.12.001"
)


def problem() -> Problem:
    m = Model(
        "khondaker",
        title="Distancing and treatment",
        citation=CITATION,
        time_unit="day",
        horizon=100,
        horizon_source=inferred("it gives the paper's first controls under dear weights, and its weeks of full effort"),
    )
    table, text = printed("Table 1"), printed("section 5")

    Lambda = m.parameter("Lambda", 0.0015875, "recruitment rate", table)
    mu = m.parameter("mu", 0.000034, "natural death rate", table)
    mu1 = m.parameter("mu1", 0.0068, "death rate from the disease in hospital", table)
    xi1 = m.parameter("xi1", 0.1429, "rate from exposed to infected", table)
    xi2 = m.parameter("xi2", 0.07143, "rate from exposed back to susceptible", table)
    tau1 = m.parameter("tau1", 0.03521, "recovery rate of the infected", table)
    tau2 = m.parameter("tau2", 0.04255, "recovery rate in hospital", table)
    beta = m.parameter("beta", 0.25, "effective contact rate", table)
    p = m.parameter("p", 0.2, "share of the exposed who test positive", table)
    gamma = m.parameter("gamma", 0.13266, "rate of admission to hospital", table)
    a1 = m.parameter("a1", 20, "weight of the exposed", text)
    a2 = m.parameter("a2", 20, "weight of the infected", text)
    a3 = m.parameter("a3", 20, "weight of those in hospital", text)
    a4 = m.parameter("a4", 0.4, "weight of distancing", text)
    a5 = m.parameter("a5", 0.2, "weight of treatment", text)

    S = m.state("S", 0.60, "susceptible", text)
    E = m.state("E", 0.06, "exposed", text)
    I = m.state("I", 0.05, "infected", text)
    H = m.state("H", 0.02, "in hospital", text)
    R = m.state("R", 0.15, "recovered", text)

    w1 = m.control("w1", 0, 1, "physical distancing", printed("(11)"))
    w2 = m.control("w2", 0, 1, "better treatment in hospital", printed("(11)"))

    incidence = m.define("incidence", (1 - w1) * beta * (I + H) * S)
    m.dynamics(
        S=Lambda + (1 - p) * xi2 * E - incidence - mu * S,
        E=incidence - (1 - p) * xi2 * E - p * xi1 * E - mu * E,
        I=p * xi1 * E - (gamma + mu + tau1) * I,
        H=gamma * I - (mu + mu1 + (1 + w2) * tau2) * H,
        R=tau1 * I + (1 + w2) * tau2 * H - mu * R,
    )
    m.minimize(running=a1 * E + a2 * I + a3 * H + (a4 * w1**2 + a5 * w2**2) / 2)
    m.epidemic(infected=["E", "I", "H"], new_infections={"E": incidence})

    m.scenario("distancing", off=["w2"], meaning="distancing alone", source=text)
    m.scenario("treatment", off=["w1"], meaning="treatment alone", source=text)
    m.scenario("dear", set={"a4": 100, "a5": 80}, meaning="both controls are dear", source=printed("Figure 6"))
    m.scenario(
        "cheap",
        set={"a4": 0.04},
        meaning="distancing is cheap",
        source=printed("section 5; the caption of Figure 7 has 0.4"),
    )
    return m.build()
