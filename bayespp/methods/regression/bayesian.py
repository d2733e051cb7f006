"""From a formula and its priors to a posterior, and to draws of it. This loads NumPyro."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayespp.compiled import random_keys
from bayespp.formula.design import Block
from bayespp.formula.spatial import Field
from bayespp.inference.bayesian.diagnostics import convergence
from bayespp.inference.bayesian.numpyro_model import regression
from bayespp.inference.bayesian.nuts import Settings, sample
from bayespp.inference.bayesian.priors import UserPrior, priors_by_name
from bayespp.inference.bayesian.stand_ins import Normal, stand_in
from bayespp.inference.bayesian.structure import Arrays, BlockPrior, Chosen, Spectrum, Structure
from bayespp.inference.bayesian.target import (
    COEFFICIENTS,
    Posterior,
    Sites,
    Target,
    prepared,
    prior_draws,
)
from bayespp.inference.bayesian.user_function import Extension
from bayespp.inference.bayesian.whitening import Whitening
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.inference.likelihood.solver import ByKind
from bayespp.inference.penalized.problem import Standard
from bayespp.inference.penalized.smoothness import choose_smoothness, free_penalty
from bayespp.inference.penalized.sparse_newton import sound_hessian
from bayespp.inference.penalized.spatial_range import spectrum_of
from bayespp.methods.regression.additive import Additive
from bayespp.methods.regression.base import Usable
from bayespp.methods.regression.bayesian_fit import MOST_R_HAT
from bayespp.methods.regression.mode import Mode, find_mode
from bayespp.methods.regression.sampled import Sampled

_LOCATION_WIDTH = 2.0  # the default priors' sds, for standard coefficients
_LOG_SCALE_WIDTH = 0.7
_COLUMNS_AT_FULL_WIDTH = 4  # more share as much variance between them
_LEAST_FIRST_SD = 0.02
_FIRM_INFORMATION = 50.0  # on a log sd, whose posterior is then near normal


class Problem(NamedTuple):
    """A posterior to sample, and the penalised fit near its mode."""

    model: Additive
    usable: Usable
    mode: Mode
    structure: Structure
    arrays: Arrays

    @classmethod
    def of(
        cls,
        model: Additive,
        usable: Usable,
        extension: Extension | None = None,
        columns: Mapping[str, np.ndarray] | None = None,
    ) -> "Problem":
        mode = find_mode(usable, model._family)
        structure = _structure(model, mode, extension)
        standard = _with_identified(mode, structure)
        cases = standard.cases
        is_regular = (standard.predictor <= LOG_SCALE) & ~standard.is_penalised
        arrays = Arrays(
            matrix=cases.matrix,
            y=cases.y,
            weights=np.ones(len(cases.y)) if cases.weights is None else cases.weights,
            columns=columns or {},
            unit=np.array(standard.unit),
            basis=standard.units.basis,
            factor=standard.units.factor,
            centre=np.where(is_regular, mode.fit.solution.theta, standard.centre),
            width=_default_widths(model, standard),
            sd_unit=mode.sd_units,
            spectra={
                block.name: _spectrum(block, block.basis)
                for block in mode.design.layout.blocks
                if isinstance(block.basis, Field)
            },
        )
        return cls(model, usable, mode._replace(problem=standard), structure, arrays)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return partial(regression, self.structure, self.arrays)

    def prior(self, draws: int) -> Sampled:
        keys = random_keys(np.random.default_rng(self.model.seed), draws)
        sites = prior_draws(self.structure, self.arrays, keys)
        return self.sampled({name: values[None] for name, values in sites.items()})

    def posterior(self) -> tuple[Target, Posterior]:
        """Whitened at the mode under the priors, or their normal stand-ins."""
        mode = self.mode
        standard = mode.problem
        products = mode.likelihood.products
        chosen = self.structure.chosen
        directions = np.zeros((len(chosen), self.structure.width))
        directions[:, standard.units.free] = standard.units.directions(
            self.structure.chosen_columns
        )
        means, sds = np.reshape(list(map(self._stand_in, chosen, directions)), (-1, 2)).T
        defaults = self.arrays.width**-2.0
        defaults[self.structure.chosen_columns] = 0
        free = free_penalty(standard, mode.likelihood, defaults)._replace(
            centre=self.arrays.centre,
            directions=directions[:, products.places.border] / sds[:, None],
            targets=means / sds,
        )
        fit = choose_smoothness(
            mode.likelihood, standard, free, mode.fit.solution.theta, mode.fit.sd
        )
        theta = fit.solution.theta
        hessian = sound_hessian(fit.solution.hessian, fit.solution.rows, products)
        if mode.design.formula.is_bare:  # it explains nothing, so says nothing of the shapes
            theta = self.arrays.centre
            hessian = hessian.zeros(hessian.places)
        whitening = Whitening.around(
            self.structure,
            theta,
            free.added_to(hessian),
            standard.precision(fit.sd),
            bounded=directions[np.array([own.prior.is_bounded for own in chosen], dtype=bool)],
        )
        guesses = self._guesses(fit.sd)
        return prepared(self.structure, self.arrays, whitening, guesses, self._log_sd_errors)

    @property
    def _log_sd_errors(self) -> dict[str, float]:
        """Of the sds that many levels pin down. Warm-up would take long to find such a scale."""
        errors = {}
        for block, freedom in zip(self.structure.blocks, self.mode.fit.freedom, strict=True):
            information = 2 * freedom**2 / len(block.columns)
            if block.kind == "normal" and information > _FIRM_INFORMATION:
                errors[f"sd({block.name})"] = information**-0.5
        return errors

    def _is_whitened(self, posterior: Posterior) -> bool:
        """Then a learned mass matrix would only add its noise, in a thousand dimensions."""
        structure = self.structure
        is_plain = not (structure.extension or structure.chosen or posterior.whitening.fixed)
        has_own_sd = any(block.sd for block in structure.blocks)
        return is_plain and not has_own_sd and 0 < len(structure.blocks) == len(self._log_sd_errors)

    def _stand_in(self, chosen: Chosen, direction: np.ndarray) -> Normal:
        fit = self.mode.fit
        if (fit.penalty.precision[self.structure.chosen_columns] >= 1).any():  # collinear, or dry
            return stand_in(chosen.prior, None)
        sd = math.sqrt(direction @ fit.spread.times(direction))
        return stand_in(chosen.prior, Normal(direction @ fit.solution.theta, sd))

    def _guesses(self, sd: np.ndarray) -> Sites:
        guesses: Sites = {}
        own_sd = np.maximum(sd, _LEAST_FIRST_SD) * self.arrays.sd_unit
        for block, own in zip(self.structure.blocks, own_sd, strict=True):
            guesses[f"sd({block.name})"] = own
        for name, spectrum in self.arrays.spectra.items():
            guesses[f"range({name})"] = np.exp(spectrum.middle)
        return guesses

    def sampled(self, sites: Sites) -> Sampled:
        """From the sampler's sites, each of shape (chains, draws, …)."""
        others = {name: np.asarray(values) for name, values in sites.items()}
        theta = others.pop(COEFFICIENTS)
        sd = np.zeros((*theta.shape[:2], len(self.structure.blocks)))
        for at, block in enumerate(self.structure.blocks):
            sd[..., at] = others.pop(f"sd({block.name})")
        return Sampled(self.mode.design, self.structure.family, theta, sd, others)

    def by_nuts(
        self, target: Target, posterior: Posterior, dense_mass: bool = False
    ) -> dict[str, Any]:
        """The fields of a BayesianFit."""
        model = self.model
        is_whitened = self._is_whitened(posterior)
        settings = Settings(target, model.warmup, model.target_accept, dense_mass, is_whitened)
        sites, statistics = sample(settings, posterior, model.chains, model.draws, model.seed)
        sampled = self.sampled(sites)
        flat = (own.reshape(*sampled.size, -1) for own in sampled.sites.values())
        quantities = np.concatenate(
            [sampled.theta[..., ~self.mode.problem.units.aliased], sampled.sd, *flat], axis=-1
        )
        found = convergence(quantities[..., np.ptp(quantities, axis=(0, 1)) > 0])
        has_moved = len(found.r_hat) > 0
        worst = float(found.r_hat.max()) if has_moved else math.inf
        return self.fields(sampled, worst <= MOST_R_HAT and not statistics["diverging"].any()) | {
            "sample_stats": statistics,
            "worst_r_hat": worst,
            "least_effective": float(found.effective_size.min()) if has_moved else 0.0,
        }

    def fields(self, sampled: Sampled, converged: bool) -> dict[str, Any]:
        """Those that do not depend on how the draws were made."""
        mode = self.mode
        return {
            "model": self.model,
            "rows": len(self.usable.y),
            "left_out": self.usable.left_out,
            "design": mode.design,
            "theta": sampled.theta.mean(axis=(0, 1)),
            "optimum": mode.optimum._replace(
                converged=bool(converged), iterations=self.model.draws
            ),
            "smooth_sd": sampled.sd.mean(axis=(0, 1)),
            "smooth_freedom": mode.freedom,
            "draws": sampled.theta,
            "sd_draws": sampled.sd,
            "sites": sampled.sites,
        }


def _structure(model: Additive, mode: Mode, extension: Extension | None) -> Structure:
    """With the user's priors, each checked against the parameters' names."""
    layout = mode.design.layout
    family = model._family
    width = len(mode.problem.block)
    columns = layout.column_of
    constant = family.predictor_names[len(mode.design.shapes) :]
    columns |= zip(constant, range(sum(layout.sizes), width), strict=True)
    sizes = [f"sd({block.name})" for block in layout.blocks]
    sizes += [f"range({block.name})" for block in layout.blocks if isinstance(block.basis, Field)]
    priors = priors_by_name(model.priors or {}, [*columns, *sizes])
    return Structure(
        family=family,
        width=width,
        constant_shapes=len(constant),
        free=tuple(mode.problem.units.free.tolist()),
        blocks=tuple(_block_prior(block, priors) for block in layout.blocks),
        chosen=tuple(
            Chosen(name, at, priors[name]) for name, at in columns.items() if name in priors
        ),
        extension=extension,
    )


def _block_prior(block: Block, priors: Mapping[str, UserPrior]) -> BlockPrior:
    kind = block.term.kind
    return BlockPrior(
        name=block.name,
        kind="field" if kind == "spatial" else "horseshoe" if kind == "shrink" else "normal",
        columns=range(block.penalised.start, block.penalised.stop),
        in_location=block.predictor == LOCATION,
        sd=priors.get(f"sd({block.name})"),
        range=priors.get(f"range({block.name})"),
    )


def _spectrum(block: Block, field: Field) -> Spectrum:
    usual = math.log(field.first_guess.distance)
    return Spectrum(usual, math.log(field.distance), spectrum_of(block.term, field))


def _default_widths(model: Additive, standard: Standard) -> np.ndarray:
    predictor = standard.predictor
    shape = model._family.shape_width
    first = ByKind(_LOCATION_WIDTH, _LOG_SCALE_WIDTH, shape).by_predictor(predictor)
    later = ByKind(_LOCATION_WIDTH, _LOG_SCALE_WIDTH / 2, shape).by_predictor(predictor)
    counts = np.bincount(predictor, ~standard.is_penalised)[predictor]
    later /= np.sqrt(np.maximum(counts / _COLUMNS_AT_FULL_WIDTH, 1))
    return np.where(np.diff(predictor, prepend=-1) > 0, first, later)


def _with_identified(mode: Mode, structure: Structure) -> Standard:
    """A collinear term with a prior of its own moves along what the data cannot tell apart."""
    standard = mode.problem
    basis = standard.units.basis.copy()
    for chosen in structure.chosen:
        if standard.units.aliased[chosen.column]:
            at = np.searchsorted(standard.units.free, chosen.column)
            basis[:, at] = standard.null_directions[:, at] * stand_in(chosen.prior, None).sd
    return standard._replace(units=standard.units._replace(basis=basis))
