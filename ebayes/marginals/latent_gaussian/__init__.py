"""η = Xβ + Zb with normal effects b, and each row's true value spread about its η.

The rows' own values are integrated out one by one (`rows`), and the effects together (`laplace`).
"""
