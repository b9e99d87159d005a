"""Mechanistic simulators of real size: 10 to 40 inputs, with 4 to 12 runs for each.

Work on the emulator looks only at DEVELOPMENT. SEALED is for the published figure. No model may be changed
in the light of an emulator's result on it.
"""

from benchmarks.real_size import electrical, environment, life, reference, society, structures, thermal

_DRAWN_FROM = (
    electrical.MODELS | environment.MODELS | life.MODELS | society.MODELS | structures.MODELS | thermal.MODELS
)
MODELS = reference.MODELS | _DRAWN_FROM

# Drawn once, before any emulator ran, by np.random.default_rng(22).choice(sorted(_DRAWN_FROM), 9,
# replace=False). The result is written out so that a new model or a new NumPy cannot change it.
SEALED = [
    "amplifier_gain",
    "budworm_density",
    "combustor_temperature",
    "crop_yield",
    "rebar_corrosion",
    "rocket_payload",
    "satellite_throughput",
    "sewer_overflow",
    "truss_deflection",
]
DEVELOPMENT = [name for name in MODELS if name not in SEALED]
