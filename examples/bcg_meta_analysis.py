"""A meta-analysis: 13 trials of the BCG vaccine (Colditz and others 1994), and their latitude."""

import ebayes as eb

arms = {"successes": "cases", "trials": "vaccinated"}
arms |= {"control_successes": "control_cases", "control_trials": "controls"}
trials = eb.contrast(eb.datasets.load("bcg"), "log-risk-ratio", **arms, unit="trial")

pooled = eb.fit(eb.Normal("estimate", "se", data=trials, unit="unit"))
eb.plot_forest(pooled).figure.savefig("bcg_forest.png")
print(pooled, eb.egger(pooled), sep="\n\n")

fit = eb.fit(eb.Normal("estimate", "se", data=trials, unit="unit", mean="~ latitude"))
print(eb.anova(fit, errors="knapp-hartung"))
print(eb.means(fit, at={"latitude": 33}, errors="knapp-hartung"))
