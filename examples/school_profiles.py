"""Profiling: passes in 65 London schools, against those expected of their pupils' reading."""

import ebayes as eb

pupils = eb.datasets.load("exam")
fit = eb.fit(eb.from_formula("score > 0 ~ reading + sex + (1 | school)", pupils, "binomial"))

schools = eb.standardize(fit, "school")
print(schools.attrs["summary"], schools.sort_values("ratio").round(2).to_string(), sep="\n")
eb.plot_funnel(schools).figure.savefig("schools_funnel.png")
eb.plot_effects(fit).figure.savefig("schools_caterpillar.png")
