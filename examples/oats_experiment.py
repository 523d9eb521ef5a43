"""An experiment: yields of oats in a split plot (Yates 1935), from the tests to the figure."""

import ebayes as eb

oats = eb.datasets.load("oats")
fit = eb.fit(eb.from_formula("yield ~ variety + nitrogen + (1 | block/variety)", oats))

print(fit, eb.anova(fit), eb.means(fit, "variety", pairs=True).to_string(), sep="\n\n")
eb.plot_fitted(fit).figure.savefig("oats_residuals.png")
eb.plot_means(eb.means(fit, ["nitrogen", "variety"])).figure.savefig("oats_yields.png")
