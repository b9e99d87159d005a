import numpy as np


def overflow(x):
    """Metres by which the river tops the dyke; negative while the dyke holds."""
    flow, friction, downstream, upstream, dyke, bank, length, width = x.T
    slope = (upstream - downstream) / length
    depth = (flow / (width * friction * np.sqrt(slope))) ** 0.6
    return downstream + depth - dyke - bank
