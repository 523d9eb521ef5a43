"""Peak noise of trucks, where the variance is itself an estimate (Kuo 1982, part VII)."""

import ebayes as eb

trucks = eb.datasets.load("truck_noise")
model = eb.Normal("mean_peak_db", var="7.051 / vehicles", df=512, data=trucks)

target = [
    eb.Target("~ speed_mph", weights="equal", where="axles <= 5", by="axles"),
    eb.Target("~ speed_mph + axles", weights="equal"),
]
print(eb.fit(model, "james-stein", target=target))
