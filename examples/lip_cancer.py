"""Relative risks of lip cancer in Scotland, with a covariate (Clayton and Kaldor 1987)."""

import ebayes as eb

districts = eb.datasets.load("lip_cancer")
model = eb.Poisson("cases", "expected", data=districts, unit="district", mean="~ outdoor_share")

fit = eb.fit(model)
print(fit, end="\n\n")
print("Clearly above the expected count:", *fit.to_frame().query("lower > 1").unit)
