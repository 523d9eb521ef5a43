"""The parts of a model as protocols, the model that joins them, and the result."""
