"""Toxicology, epidemiology, forest ecology and radiotherapy."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.real_size.inputs import model, named

SOLVENT = {
    "weight": lognormal(72, 0.18),  # kg
    "breathing": lognormal(18, 0.2),  # alveolar ventilation, L/h for each kg^0.75
    "cardiac": lognormal(16, 0.12),  # output, L/h for each kg^0.75
    "blood_air": lognormal(9, 0.2),  # partition coefficient
    "volume": [lognormal(*law) for law in ((0.026, 0.15), (0.2, 0.3), (0.55, 0.1), (0.05, 0.15))],  # L/kg
    "perfusion": [lognormal(median, 0.2) for median in (0.25, 0.05, 0.25, 0.45)],  # relative
    "partition": [lognormal(median, 0.25) for median in (3, 55, 1.8, 3)],  # tissue over blood
    "vmax": lognormal(2, 0.4),  # mg/h for each kg^0.75
    "km": lognormal(1.2, 0.4),  # mg/L
    "air": lognormal(0.3, 0.25),  # mg/L
}


def solvent_in_blood(x):
    """Venous concentration (mg/L) of a solvent, two hours after breathing it for a shift of eight.

    A physiological model of liver, fat, muscle and viscera, with saturable metabolism in the liver.
    """
    p, step = named(x, SOLVENT), 0.25
    scale = p.weight**0.75
    cardiac, breathing, vmax = p.cardiac * scale, p.breathing * scale, p.vmax * scale
    shares = p.perfusion / p.perfusion.sum(axis=0)
    capacity = p.volume * p.weight * p.partition
    turnover = step * shares * cardiac / capacity
    leaving, venous = np.zeros((4, len(x))), 0
    for hour in np.arange(0, 10, step):
        inhaled = breathing * p.air * (hour < 8)
        arterial = (cardiac * venous + inhaled) / (cardiac + breathing / p.blood_air)
        removal = 1 + turnover
        removal[0] += step * vmax / (capacity[0] * (p.km + leaving[0]))
        leaving = (leaving + turnover * arterial) / removal
        venous = (shares * leaving).sum(axis=0)
    return venous


MALARIA = {
    "mosquitoes": log_uniform(2, 20),  # for each person, without control
    "feeding": uniform(0.25, 0.4),  # 1/d
    "human_share": uniform(0.6, 0.95),  # of the blood meals
    "mortality": uniform(0.09, 0.16),  # of mosquitoes, 1/d
    "temperature": uniform(22, 29),  # °C
    "degree_days": uniform(100, 120),  # for the parasite to mature, above 16 °C
    "to_human": uniform(0.1, 0.4),  # chance of infection from a bite
    "to_mosquito": uniform(0.05, 0.2),  # chance of infection from a bite
    "infection": uniform(120, 220),  # duration if untreated, d
    "treated": uniform(0.1, 0.5),  # share of infections
    "treated_infection": uniform(10, 25),  # duration, d
    "nets": uniform(0.1, 0.7),  # coverage
    "indoors": uniform(0.7, 0.95),  # share of the bites
    "repelled": uniform(0.3, 0.6),  # chance at a net
    "killed": uniform(0.1, 0.35),  # chance at a net
    "larvicide": uniform(0, 0.2),  # share of the larvae killed
}


def malaria_prevalence(x):
    """Share of people infected at the Ross-Macdonald equilibrium, under bed nets and treatment."""
    p = named(x, MALARIA)
    meeting_net = p.nets * p.indoors
    biting = p.feeding * p.human_share * (1 - meeting_net * (p.repelled + p.killed))
    mortality = p.mortality + p.feeding * p.human_share * meeting_net * p.killed
    density = p.mosquitoes * (1 - p.larvicide) * p.mortality / mortality
    maturing = np.exp(-mortality * p.degree_days / (p.temperature - 16))
    duration = (1 - p.treated) * p.infection + p.treated * p.treated_infection
    stability = biting * p.to_mosquito / mortality
    reproduction = density * biting * p.to_human * stability * maturing * duration
    return np.maximum(reproduction - 1, 0) / (reproduction + stability)


BUDWORM = {
    "growth": uniform(1.3, 1.7),  # of the larvae, 1/yr
    "crowding": uniform(300, 400),  # larvae for each branch
    "predation": uniform(34e3, 52e3),  # largest, larvae/(acre yr)
    "refuge": uniform(0.9, 1.3),  # larvae for each branch at which predation is half of that
    "forest_growth": uniform(0.07, 0.12),  # 1/yr
    "forest_limit": uniform(19e3, 27e3),  # branches/acre
    "recovery": uniform(0.8, 1.1),  # of the trees' reserves, 1/yr
    "damage": uniform(0.0015, 0.0024),  # to the reserves, by each larva on a branch, 1/yr
    "branches": uniform(4e3, 9e3),  # at the start, for each acre
    "larvae": log_uniform(500, 5000),  # at the start, for each acre
    "immigration": log_uniform(50, 800),  # larvae/(acre yr)
    "spraying": uniform(0, 0.2),  # mortality, 1/yr
}


def budworm_density(x):
    """Decimal logarithm of spruce budworm larvae on a branch, after 15 years of a forest's regrowth.

    The Ludwig-Jones-Holling equations, in which the larvae can escape their predators and break out.
    """
    p, step = named(x, BUDWORM), 0.25
    larvae, branches, reserves = p.larvae, p.branches, np.ones(len(x))
    for _ in range(60):
        density = larvae / branches
        eaten = p.predation * larvae / ((p.refuge * branches) ** 2 + larvae**2)
        dying = p.growth * density / p.crowding + eaten + p.spraying
        larvae = (larvae + step * (p.growth * larvae + p.immigration)) / (1 + step * dying)
        branches = branches * (1 + step * p.forest_growth * (1 - branches / (p.forest_limit * reserves)))
        reserves = reserves + step * (p.recovery * reserves * (1 - reserves) - p.damage * density * reserves)
    return np.log10(larvae / branches)


TUMOUR = {
    "alpha": normal(0.33, 0.04),  # 1/Gy
    "alpha_beta": lognormal(10, 0.25),  # Gy
    "dose": normal(2, 0.05),  # in each fraction, Gy
    "volume": lognormal(20, 0.7),  # cm³
    "clonogens": log_uniform(1e5, 1e7),  # for each cm³
    "hypoxic": uniform(0.02, 0.25),  # share of the cells at each fraction
    "oxygen_ratio": uniform(2, 3),
    "doubling": lognormal(4, 0.3),  # d
    "kick_off": uniform(21, 32),  # start of repopulation, d
    "duration": uniform(44, 54),  # d
    "cold_share": log_uniform(0.005, 0.05),  # of the volume
    "cold_dose": uniform(0.85, 0.98),  # over the prescribed dose
}


def tumour_control(x):
    """Chance that no clonogenic cell survives 35 fractions of radiotherapy.

    Linear-quadratic killing with hypoxia, a cold spot and repopulation, and Poisson statistics.
    """
    p = named(x, TUMOUR)

    def surviving(dose):
        oxic, hypoxic = (np.exp(-p.alpha * d * (1 + d / p.alpha_beta)) for d in (dose, dose / p.oxygen_ratio))
        return ((1 - p.hypoxic) * oxic + p.hypoxic * hypoxic) ** 35

    share = (1 - p.cold_share) * surviving(p.dose) + p.cold_share * surviving(p.dose * p.cold_dose)
    regrowth = 2 ** ((p.duration - p.kick_off) / p.doubling)
    return np.exp(-p.volume * p.clonogens * share * regrowth)


MODELS = {
    "solvent_in_blood": model(solvent_in_blood, SOLVENT, 95, "unbounded"),
    "malaria_prevalence": model(malaria_prevalence, MALARIA, 130, "floor"),
    "budworm_density": model(budworm_density, BUDWORM, 140, "rare regime"),
    "tumour_control": model(tumour_control, TUMOUR, 85, "front"),
}
