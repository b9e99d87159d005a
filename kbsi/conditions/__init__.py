"""A condition on the outputs, an event or some observations, gives the inputs a new law."""
