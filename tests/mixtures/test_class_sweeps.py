"""Latent classes, covariates and constrained covariances, against models written out with SciPy.

Each sweep gets Geweke's test, and each PyMC model must have the same joint density.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import log_softmax

import mixmodels as mm
from mixmodels.inference.gibbs import Chain
from mixmodels.mixtures.kernels import logit
from mixmodels.models.relabelling import FACTORY_NAMES
from mixmodels.tables.patterns import missing_mask
from tests.generative import COLOURS, MISSING, N_ROWS, z_limit, z_scores

K = 3
MEAN, MEAN_SD, VARIANCE = np.array([0.5, -1.0]), 1.3, np.array([1.0, 2.5])
DF, SCALE_DF, FLOOR, WEIGHT_COUNT, LEVEL_COUNT = 5.5, 4.5, 0.4, 0.8, 0.7
NU = DF - 1
TABLE = pd.DataFrame(
    np.where(MISSING, np.nan, np.random.default_rng(3).normal(size=MISSING.shape) * [2.0, 0.7]),
    columns=["x", "y"],
).assign(
    colour=COLOURS,
    answer=["no", "yes", "yes", None, "no", "no", "yes", None],
    age=[20.0, 35, 31, 64, 50, 22, 47, 80],
    site=list("pqqpqppp"),
)
TERMS = np.column_stack([np.ones(N_ROWS), TABLE["age"], TABLE["site"] == "q"])
TERMS[:, 1:] -= TERMS[:, 1:].mean(0)
COEFFICIENT_SDS = 2 / np.array([1, TABLE["age"].std(ddof=0), 1])
LEVELS = {"colour": 3, "answer": 2}


@dataclass(frozen=True)
class Model:
    code: str | None  # of the covariances, or None for a latent class model
    has_covariates: bool = False

    def build(self, factories=False):
        prior = {
            "level_count": LEVEL_COUNT,
            "weight_count": 1 if self.has_covariates else WEIGHT_COUNT,
        }
        options = {
            "n_components": K,
            "covariates": ["age", "site"] if self.has_covariates else None,
        }
        if self.code:
            name = "gaussian_mixture"
            prior |= {"mean": MEAN, "mean_sd": MEAN_SD, "variance": VARIANCE, "min_variance": FLOOR}
            prior |= {"df": DF, "scale_df": SCALE_DF}
            options |= {"columns": ["x", "y"], "categorical": list(LEVELS), "covariance": self.code}
        else:
            name = "latent_class"
            options["columns"] = list(LEVELS)
        options["prior"] = mm.HierarchicalPrior(**prior)
        return (
            getattr(mm, name)(TABLE, **options) if factories else mm.specify(TABLE, name, **options)
        )

    @property
    def hyperprior(self):
        if self.code == "EEE":
            return stats.wishart(SCALE_DF, np.diag(DF * VARIANCE / SCALE_DF / 2))
        typical = stats.gmean(VARIANCE) if self.code[1] == "I" else VARIANCE
        return stats.gamma(SCALE_DF / 2, scale=2 * NU * typical / SCALE_DF)

    def draw_covariances(self, rng):
        while True:
            scale = np.array(self.hyperprior.rvs(random_state=rng))
            if self.code == "EEE":
                shared = stats.invwishart.rvs(DF, 2 * scale, random_state=rng)
                state = {"B": scale, "shared_cov": shared, "cov": np.array([shared] * K)}
            else:
                shape = (K,) * (self.code[0] == "V") + scale.shape
                variances = np.array(scale / 2 / rng.gamma(NU / 2, size=shape))
                diagonals = variances.reshape(-1, scale.size) * np.ones((K, 2))
                state = {
                    "delta": scale,
                    "variances": variances,
                    "cov": diagonals[..., None] * np.eye(2),
                }
            if np.linalg.eigvalsh(state["cov"]).min() > FLOOR:
                return state

    def draw_prior(self, rng):
        state = {f"probs_{name}": rng.dirichlet([LEVEL_COUNT] * n, K) for name, n in LEVELS.items()}
        if self.has_covariates:
            state["coefficients"] = rng.normal(0, COEFFICIENT_SDS, (K, 3))
        else:
            state["weights"] = rng.dirichlet([WEIGHT_COUNT] * K)
        if self.code:
            state |= self.draw_covariances(rng) | {"mu": rng.normal(MEAN, MEAN_SD, (K, 2))}
        return state

    def log_weights(self, state):
        if self.has_covariates:
            return log_softmax(TERMS @ state["coefficients"].T, axis=1)
        return np.log(state["weights"]) * np.ones((N_ROWS, 1))

    def draw_rows(self, state, rng):
        z = (self.log_weights(state) + rng.gumbel(size=(N_ROWS, K))).argmax(1)
        rows = {"z": z}
        for name, n in LEVELS.items():
            rows[name] = (np.log(state[f"probs_{name}"][z]) + rng.gumbel(size=(N_ROWS, n))).argmax(
                1
            )
        if self.code:
            noise = np.linalg.cholesky(state["cov"][z]) @ rng.normal(size=(N_ROWS, 2, 1))
            rows["numbers"] = state["mu"][z] + noise[..., 0]
        return rows

    def log_joint(self, state, rows):
        z = rows["z"]
        total = self.log_weights(state)[np.arange(N_ROWS), z].sum()
        if self.has_covariates:
            total += stats.norm.logpdf(state["coefficients"], 0, COEFFICIENT_SDS).sum()
        else:
            total += stats.dirichlet.logpdf(state["weights"], [WEIGHT_COUNT] * K)
        for name, n in LEVELS.items():
            total += stats.dirichlet.logpdf(state[f"probs_{name}"].T, [LEVEL_COUNT] * n).sum()
            total += np.log(state[f"probs_{name}"][z, rows[name]]).sum()
        if not self.code:
            return total
        if self.code == "EEE":
            total += self.hyperprior.logpdf(state["B"])
            total += stats.invwishart.logpdf(state["shared_cov"], DF, 2 * state["B"])
        else:
            total += self.hyperprior.logpdf(state["delta"]).sum()
            total += stats.invgamma.logpdf(
                state["variances"], NU / 2, scale=state["delta"] / 2
            ).sum()
        normals = zip(rows["numbers"], state["mu"][z], state["cov"][z], strict=True)
        total += sum(stats.multivariate_normal.logpdf(*normal) for normal in normals)
        return total + stats.norm.logpdf(state["mu"], MEAN, MEAN_SD).sum()

    def features(self, state, z):
        log_weights = self.log_weights(state)
        values = [np.exp(log_weights[np.arange(N_ROWS), z]).mean(), np.exp(log_weights[7]) ** 2]
        values += [state["probs_colour"][z[0]] ** 2, state["probs_answer"][0], z[0] == z[1]]
        if self.has_covariates:
            values += [np.abs(state["coefficients"] / COEFFICIENT_SDS).mean(0)]
        if self.code:
            scale = np.diag(state["B"]) if self.code == "EEE" else state["delta"]
            log_variances = np.log(np.diag(state["cov"][z[0]]))
            values += [np.log(scale), log_variances, log_variances**2, state["cov"][0, 0, 0] < 0.5]
            values += [np.linalg.eigvalsh(state["cov"]).min() < 1.02 * FLOOR]
            values += [np.abs(state["mu"][z[0]] - MEAN), np.tanh(state["cov"][0, 0, 1]) ** 2]
        return np.concatenate([np.ravel(value) for value in values])

    def largest_score(self, n_chains=400, n_sweeps=8):
        """Each short chain starts from the prior, so the means of its features must not drift."""
        specification = self.build()
        mixture = specification.mixture
        layout = mixture.layout
        source = specification.dataset.source
        _, rows, order = source.chunks[0]
        has_code = rows.codes >= 0
        is_seen = ~missing_mask(rows)
        rng = np.random.default_rng(0)
        changes = []
        for _ in range(n_chains):
            state = self.draw_prior(rng)
            chain = Chain(mixture, source, mixture.absorb(state), rng, draws=0)
            features = []
            for sweep in range(n_sweeps):
                drawn = self.draw_rows(state, rng)
                if sweep == 0:
                    first = self.features(state, drawn["z"])
                codes = np.column_stack([drawn[name] for name in LEVELS]) + layout.level_starts[:-1]
                rows.codes[:] = np.where(has_code, codes[order], -1)
                if self.code:
                    rows.values[:] = (
                        (drawn["numbers"][order] - layout.center) / layout.scale * is_seen
                    )
                chain.advance(np.array([-1]))
                state = {name: value for name, (_, value) in mixture.export(chain.params).items()}
                features.append(self.features(state, chain.rows.latents.labels[np.argsort(order)]))
            changes.append(np.mean(features[2:], 0) - first)
        changes = np.array(changes)
        changes = changes[:, changes.std(0) > 0]
        scores = changes.mean(0) / stats.sem(changes)
        return np.abs(scores).max() / z_limit(len(scores))


MODELS = [
    Model(None),
    Model(None, has_covariates=True),
    *map(Model, ["EII", "VII", "EEI", "EEE"]),
    Model("VVI", has_covariates=True),
]


@pytest.mark.once
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_sweep_keeps_the_joint_distribution(model):
    assert model.largest_score() < 1


@pytest.mark.once
def test_it_rejects_coefficients_that_count_each_row_twice(monkeypatch):
    right = logit.draw_coefficients

    def wrong(coefficients, design, labels, *rest):
        right(coefficients, np.vstack([design] * 2), np.tile(labels, 2), *rest)

    monkeypatch.setattr(logit, "draw_coefficients", wrong)
    assert Model(None, has_covariates=True).largest_score() > 1


@pytest.mark.once
def test_it_rejects_variances_that_forget_the_floor(monkeypatch):
    monkeypatch.setattr("mixmodels.families.gaussian.constrained.gammainc", lambda *_: 1.0)
    assert Model("VII").largest_score() > 1


@pytest.mark.usefixtures("uncompiled_graphs")
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_pymc_model_has_the_joint_density(model):
    built = model.build(factories=True)
    link = built.mixture_link
    logp = built.compile_logp(jacobian=False)
    rng = np.random.default_rng(0)
    for _ in range(2):
        state = model.draw_prior(rng)
        rows = model.draw_rows(state, rng)
        state["z"] = rows["z"]
        for name in LEVELS:
            codes = pd.factorize(TABLE[name], sort=True)[0]
            state[f"unobserved_{name}"] = rows[name][codes < 0]
            rows[name] = np.where(codes < 0, rows[name], codes)
        if model.code:
            state["y_unobserved"] = rows["numbers"][MISSING]
            rows["numbers"] = np.where(MISSING, rows["numbers"], TABLE[["x", "y"]])
        point = link.updated({}, {name: state[name] for name in link.slots})
        assert logp(point) == pytest.approx(model.log_joint(state, rows))
    for variable in built.free_RVs:
        dims = built.named_vars_to_dims.get(variable.name, ())
        assert "component" in dims or FACTORY_NAMES.fullmatch(variable.name)


@pytest.mark.slow
@pytest.mark.usefixtures("uncompiled_graphs")
@pytest.mark.parametrize("model", [MODELS[1], MODELS[2], MODELS[5]], ids=str)
def test_pymcs_steps_agree_with_the_direct_loop(model):
    def features(posterior):
        draws = posterior.idata["posterior"]
        own = draws.isel(component=draws["z"].isel(row=0, drop=True))
        z = draws["z"].to_numpy()
        values = [z[..., 1:] == z[..., :1], own["weights"], own["probs_colour"]]
        values += [own["mu"], np.log(own["cov"][..., 0, 0])] if model.code else []
        return np.dstack(values)

    built = model.build(factories=True)
    options = {"tune": 20, "chains": 2, "progressbar": False, "random_seed": 0}
    steps = mm.gibbs_steps(built)
    idata = pm.sample(
        250, cores=1, model=built, step=steps, compute_convergence_checks=False, **options
    )
    direct = mm.sample(built, draws=1500, thin=1, **options)
    scores = z_scores(features(mm.Posterior.from_idata(built, idata)), features(direct))
    assert np.abs(scores).max() < z_limit(len(scores))
    assert pm.sample_prior_predictive(2, built)["prior"]["z"].shape == (1, 2, N_ROWS)
