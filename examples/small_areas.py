"""Small areas: each school's mean score from a tenth of the pupils, and totals of spending."""

import ebayes as eb

pupils = eb.datasets.load("exam")
schools = pupils.groupby("school", as_index=False).reading.agg(size="size", reading="mean")
sample = pupils.sample(frac=0.1, random_state=1)

fit = eb.fit(eb.from_formula("score ~ reading + (1 | school)", sample))
areas = eb.area_means(fit, schools)
print(areas.attrs["summary"], areas.round(3).to_string(), sep="\n")
eb.plot_intervals(areas).figure.savefig("school_means.png")

# With one estimate for each area (Arora and Lahiri 1997): Prasad and Rao's errors, and totals.
milk = eb.datasets.load("milk")
fit = eb.fit(eb.Normal("expenditure", "se", data=milk, unit="area", mean="~ C(region)"))
print(eb.area_means(fit).round(4).to_string(), eb.combine(fit, by="region"), sep="\n\n")
