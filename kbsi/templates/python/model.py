def deflection(load: float, length: float, stiffness: float, width: float, height: float) -> float:
    """One run, with a parameter for each input. For several outputs, return a dict with their names.

    A cheap model can instead take one array, (runs, inputs), and return (runs,) or (runs, outputs).
    """
    return 4 * load * length**3 / (stiffness * width * height**3)
