"""Plots and the HTML page. Nothing here loads Matplotlib until it is called."""
