"""Small simulators from many sciences, in two sets.

Work on the emulators looks only at DEVELOPMENT. SET_ASIDE is for the published figure. No model may be
changed in the light of an emulator's result on it.
"""

from benchmarks.mechanistic import biology, devices, earth, mechanics, regimes, society

MODELS = biology.MODELS | earth.MODELS | mechanics.MODELS | devices.MODELS | society.MODELS | regimes.MODELS

# Drawn once, before any emulator ran, by np.random.default_rng(0).choice(names, 6, replace=False) on the 18
# sorted names outside `regimes`, whose models had been studied already. The result is written out so that a
# new model or a new NumPy cannot change it.
SET_ASIDE = ["battery_energy", "engine_knock", "fermenter_titre", "fish_stock", "leaf_carbon", "peak_warming"]
DEVELOPMENT = [name for name in MODELS if name not in SET_ASIDE]
