"""Shah, Suthar and Jayswal (2020): the modified system of section 3 and its objective."""

from covidocp import Model, Problem, assumed, inferred, printed

CITATION = (
    "N. H. Shah, A. H. Suthar and E. N. Jayswal (2020). Control Strategies to Curtail Transmission of COVID-19. "
    "Preprint."
)


def problem() -> Problem:
    m = Model(
        "shah",
        title="Five interventions",
        citation=CITATION,
        time_unit="week",
        horizon=7,
        horizon_source=inferred("the paper discusses its figures over seven weeks"),
        notes=[
            "E holds those at risk, since the model has no susceptible class. As printed, u1 moves people from E to I.",
            "The objective squares each class, so with our equal weights the optimum evens the classes out. "
            "It does not save lives.",
        ],
    )
    table, missing = printed("Table 1"), assumed("the text gives none")

    B = m.parameter("B", 0.80, "birth rate", table)
    mu = m.parameter("mu", 0.01, "natural death rate", table)
    beta1 = m.parameter("beta1", 0.55, "transmission rate", table)
    beta2 = m.parameter("beta2", 0.40, "rate from infected to critical", table)
    beta3 = m.parameter("beta3", 0.60, "rate from critical to hospital", table)
    beta4 = m.parameter("beta4", 0.80, "rate from hospital back to critical", table)
    beta5 = m.parameter("beta5", 0.34, "death rate of the critical", table)
    beta6 = m.parameter("beta6", 0.30, "death rate of the infected", table)
    beta7 = m.parameter("beta7", 0.35, "rate at which the dead spread infection", table)
    beta8 = m.parameter("beta8", 0.30, "rate from infected to hospital", table)
    beta9 = m.parameter("beta9", 0.35, "recovery rate in hospital", table)
    beta10 = m.parameter("beta10", 0.32, "rate of recovery by immunity", table)
    A1, A2, A3, A4, A5 = (m.parameter(f"A{i}", 1, f"weight of {x} squared", missing) for i, x in enumerate("EICHD", 1))
    w1, w2, w3, w4, w5 = (m.parameter(f"w{i}", 1, f"weight of u{i} squared", missing) for i in range(1, 6))

    E = m.state("E", 8, "exposed, not yet infected", missing)
    I = m.state("I", 4, "infected", missing)
    C = m.state("C", 2, "critically ill", missing)
    H = m.state("H", 2, "in hospital", missing)
    D = m.state("D", 1, "dead", missing)

    u1 = m.control("u1", 0, 1, "self-quarantine of the exposed", missing)
    u2 = m.control("u2", 0, 1, "isolation of the infected", missing)
    u3 = m.control("u3", 0, 1, "extra care of the infected", missing)
    u4 = m.control("u4", 0, 1, "admission of the critically ill", missing)
    u5 = m.control("u5", 0, 1, "admission of the infected", missing)

    m.dynamics(
        E=B - beta1 * E * I + beta7 * E * D + beta9 * H + beta10 * E * I - u1 * E + u2 * I - mu * E,
        I=beta1 * E * I - (beta2 + beta6 + beta8) * I - beta10 * E * I + u1 * E - (u2 + u5 + u3) * I - mu * I,
        C=beta2 * I - beta5 * C - beta3 * C + beta4 * H + u3 * I - u4 * C - mu * C,
        H=beta3 * C - beta4 * H + beta8 * I - beta9 * H + u5 * I + u4 * C - mu * H,
        D=beta5 * C + beta6 * I - beta7 * D * E,
    )
    burden = A1 * E**2 + A2 * I**2 + A3 * C**2 + A4 * H**2 + A5 * D**2
    m.minimize(running=burden + w1 * u1**2 + w2 * u2**2 + w3 * u3**2 + w4 * u4**2 + w5 * u5**2)
    m.epidemic(infected=["I", "C", "H"], new_infections={"I": beta1 * E * I})

    controls = ["u1", "u2", "u3", "u4", "u5"]
    for alone in controls:
        others = [name for name in controls if name != alone]
        m.scenario(alone, off=others, meaning=f"{alone} alone", source=printed("Figure 6"))
    return m.build()
