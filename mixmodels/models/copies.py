"""Finding the link of any model, and so of the copies that `pm.do`, `pm.observe` and `copy` make.

A copy is a plain `pm.Model`, whose variables still carry the original's link in their tags. That
says where it came from, and not what was done to it. So before it gets a link of its own, its
density is compared with the original's.
"""

import inspect
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from mixmodels.models.link import Link
from mixmodels.models.points import Point, point_function


def _origin_of(model: pm.Model) -> Link | None:
    links = (getattr(rv.tag, "mixture_link", None) for rv in model.basic_RVs)
    return next(filter(None, links), None)


def _has_the_same_variables(model: pm.Model, origin: Link) -> bool:
    """Whether it has all of the mixture's, in forms that a link can read."""
    for rv in origin.model.basic_RVs:
        if rv.name not in origin.mixture_names:
            continue
        copied = model.named_vars.get(rv.name)
        if rv in origin.model.observed_RVs:
            # Observations that are not constant could change after they are compared.
            if not isinstance(model.rvs_to_values.get(copied), Constant):
                return False
        elif copied is None:
            return False
        elif copied in model.free_RVs:
            transform = model.rvs_to_transforms[copied]
            if type(transform) not in (type(None), type(origin.slots[rv.name].transform)):
                return False
    return True


def _log_densities(model: pm.Model, names: list[str], point: Any) -> list[float]:
    logps = model.logp([model[name] for name in names], jacobian=False, sum=False)
    return [float(np.sum(logp)) for logp in point_function(model, logps)(point)]


def matching_points(link: Link) -> tuple[Point, Point]:
    """One typical state of the mixture, as a point of a copy and as a point of its original."""
    origin = link.origin
    start = origin.variables(*origin.start(np.random.default_rng(0)), link.slots)
    point = link.updated(link.model.initial_point(random_seed=0), start)
    return point, origin.updated(origin.model.initial_point(random_seed=0), link.values(point))


def _has_the_same_density(link: Link) -> bool:
    """Whether each of the mixture's random variables has the original's density, at a start."""
    origin = link.origin
    point, origin_point = matching_points(link)
    names = [rv.name for rv in link.model.basic_RVs if rv.name in link.mixture_names]
    ours = _log_densities(link.model, names, point)
    theirs = _log_densities(origin.model, names, origin_point)
    return bool(np.allclose(ours, theirs, rtol=1e-9))


def link_of(model: Any) -> Link | None:
    """The link of a factory's model or of a copy of one, and None for any other model."""
    if not hasattr(model, "mixture_link"):
        origin = _origin_of(model)
        if origin is None:
            return None
        model.mixture_link = None
        if _has_the_same_variables(model, origin):
            link = Link(origin.specification, origin.gaps, model, origin)
            if _has_the_same_density(link):
                model.mixture_link = link
    return model.mixture_link


def link_of_variable(rv: Any) -> Link | None:
    """The link of the model whose steps PyMC is now choosing, if it has one.

    PyMC shows a step method the variable alone, and a variable does not know its model. So this
    looks for the model among the callers. If it finds none, PyMC's own samplers take the variable.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "assign_step_methods":
            model = frame.f_locals.get("model")
            if isinstance(model, pm.Model) and model.named_vars.get(rv.name) is rv:
                return link_of(model)
        frame = frame.f_back
    return None
