"""Tables and model files in; text, CSV and JSON out."""
