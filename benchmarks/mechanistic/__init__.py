"""Small simulators from many sciences. No model may be changed in the light of an emulator's result."""

from benchmarks.mechanistic import biology, devices, earth, mechanics, regimes, society

MODELS = biology.MODELS | earth.MODELS | mechanics.MODELS | devices.MODELS | society.MODELS | regimes.MODELS
