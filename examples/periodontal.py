"""Two correlated outcomes in five trials of periodontal surgery (Berkey and others 1998)."""

import ebayes as eb

model = eb.MultiNormal(
    ["probing_depth", "attachment_level"],
    cov=[["var_probing_depth", "covariance"], ["covariance", "var_attachment_level"]],
    data=eb.datasets.load("periodontal"),
    unit="trial",
)
fit = eb.fit(model, "reml")
print(fit, end="\n\n")

print("A new trial that measured only the probing depth:")
print(fit.predict([[0.6, None]], se=0.05)[["category", "estimate", "lower", "upper"]])
