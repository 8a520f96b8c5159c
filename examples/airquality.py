"""Build and sample a PyMC model of a table with real gaps, check it, and fill the gaps."""

import arviz as az

import mixmodels as mm

data = mm.datasets.load("airquality")[["Ozone", "Solar.R", "Wind", "Temp"]]
model = mm.gaussian_mixture(data, n_components=3)
posterior = mm.sample(model, random_seed=1)
print(az.summary(posterior.idata, var_names=["weights", "mu"], round_to=2)[["mean", "r_hat"]])
print(posterior.diagnose().verdict)
filled = posterior.impute(bounds={"Ozone": (0, None)})
print(filled[data.isna().any(axis=1)].head().round(1))
