"""Sharpen a Monte Carlo study by shrinking towards theory (Efron and Morris 1975, section 4)."""

import ebayes as eb

cases = eb.datasets.load("chi_square_sizes")

for name, groups in {"One rule": None, "One for each half": "m >= 17"}.items():
    model = eb.Binomial("rejections", "runs", data=cases, unit="m", mean=0.05, by=groups)
    units = eb.fit(model, "james-stein", transform="none").to_frame()
    raw, shrunk = (((units[c] - cases.true_size) ** 2).sum() for c in ("observed", "estimate"))
    print(f"{name}: {shrunk / raw:.0%} of the raw squared error remains")
