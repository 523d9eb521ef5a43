"""What the PyMC twins share: their parts, their compiling and their diagnostics."""
