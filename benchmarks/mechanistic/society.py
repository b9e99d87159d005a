"""Queueing and economics."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.models import Model


def calls_abandoned(x):
    """The share (%) of callers who hang up, at a centre with 40 agents and 80 places in the queue.

    The stationary birth-death equations of the Erlang A queue, with some callers unwilling to hold.
    """
    arrivals, talk, wrap_up, patience, balking = x.T
    agents, service, reneging = 40, 1 / (talk + wrap_up), 1 / patience
    load, joining = arrivals / service, arrivals * (1 - balking)
    weight = total = np.ones(len(x))
    for busy in range(1, agents + 1):
        weight = weight * load / busy
        total = total + weight
    lost = np.zeros(len(x))
    for waiting in range(1, 81):
        lost += weight * arrivals * balking
        weight = weight * joining / (agents * service + waiting * reneging)
        total = total + weight
        lost += weight * waiting * reneging
    return 100 * (lost + weight * arrivals) / (total * arrivals)


def public_debt(x):
    """Public debt (% of GDP) after 20 years.

    The debt accumulation equation, with a risk premium that rises with debt, gradual refinancing, Bohn's
    fiscal reaction up to a largest surplus, and a fiscal multiplier.
    """
    start, growth, safe_rate, premium, maturity, balance, reaction, largest, multiplier = x.T
    debt, rate, surplus = start, np.full(len(x), 0.01), balance
    for _ in range(20):
        # Beyond ten points of spread, official lenders replace the market.
        market = safe_rate + np.clip(premium * (debt - 0.6), 0, 0.1)
        rate = rate + (market - rate) / maturity
        tightening = 0.4 * (np.minimum(balance + reaction * (debt - 0.6), largest) - surplus)
        surplus = surplus + tightening
        debt = debt * (1 + rate) / (1 + growth - multiplier * tightening) - surplus
    return 100 * debt


MODELS = {
    "calls_abandoned": Model(
        calls_abandoned,
        [
            lognormal(7.5, 0.15),  # calls a minute
            normal(4, 0.35),  # talk, min
            uniform(0.4, 1.2),  # wrap-up, min
            log_uniform(1, 8),  # mean patience, min
            uniform(0, 0.15),  # share who will not hold
        ],
        80,
        "queueing",
    ),
    "public_debt": Model(
        public_debt,
        [
            uniform(0.9, 1.1),  # debt over GDP at the start
            normal(0.015, 0.007),  # real growth
            normal(0.01, 0.008),  # real safe rate
            log_uniform(0.01, 0.05),  # premium for each unit of debt above 0.6
            uniform(4, 10),  # maturity, years
            normal(-0.015, 0.01),  # structural primary balance
            uniform(0.02, 0.1),  # fiscal reaction
            uniform(0.015, 0.04),  # largest primary surplus
            uniform(0.3, 1.5),  # multiplier
        ],
        200,
        "economics",
    ),
}
