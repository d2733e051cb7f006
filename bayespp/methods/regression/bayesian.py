"""From a formula and its priors to a posterior, and to draws of it. This loads NumPyro."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayespp.compiled import random_keys
from bayespp.formula.design import SmoothBlock
from bayespp.formula.spatial import MaternBasis
from bayespp.inference.bayesian.diagnostics import diagnose_chains
from bayespp.inference.bayesian.numpyro_model import regression_model
from bayespp.inference.bayesian.nuts import NutsSettings, run_nuts
from bayespp.inference.bayesian.posterior import (
    COEFFICIENTS_SITE,
    PosteriorData,
    PosteriorStructure,
    SiteValues,
    build_posterior,
    sample_prior,
)
from bayespp.inference.bayesian.priors import (
    NormalMoments,
    UserPrior,
    approximate_prior,
    match_priors,
)
from bayespp.inference.bayesian.reparameterization import WhiteningTransform
from bayespp.inference.bayesian.structure import (
    BlockPrior,
    CoefficientPrior,
    FieldSpectrum,
    RegressionArrays,
    RegressionStructure,
)
from bayespp.inference.bayesian.user_function import UserFunction
from bayespp.inference.likelihood.loss import LOCATION, LOG_SCALE
from bayespp.inference.likelihood.solver import PredictorConstants
from bayespp.inference.penalized.problem import StandardizedProblem
from bayespp.inference.penalized.smoothness import choose_smoothness, fixed_effects_prior
from bayespp.inference.penalized.sparse_newton import positive_semidefinite_hessian
from bayespp.inference.penalized.spatial_range import log_sd_chebyshev_series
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
    structure: RegressionStructure
    arrays: RegressionArrays

    @classmethod
    def of(
        cls,
        model: Additive,
        usable: Usable,
        extension: UserFunction | None = None,
        columns: Mapping[str, np.ndarray] | None = None,
    ) -> "Problem":
        mode = find_mode(usable, model._family)
        structure = _structure(model, mode, extension)
        standard = _with_identified(mode, structure)
        cases = standard.data
        is_regular = (standard.predictor <= LOG_SCALE) & ~standard.is_penalized
        arrays = RegressionArrays(
            matrix=cases.matrix,
            y=cases.y,
            weights=np.ones(len(cases.y)) if cases.weights is None else cases.weights,
            columns=columns or {},
            residual_scale=np.array(standard.residual_scale),
            basis=standard.scaling.basis,
            factor=standard.scaling.factor,
            prior_mean=np.where(is_regular, mode.fit.solution.theta, standard.centre),
            prior_sd=_default_widths(model, standard),
            sd_unit=mode.sd_units,
            spectra={
                block.name: _spectrum(block, block.basis)
                for block in mode.design.layout.blocks
                if isinstance(block.basis, MaternBasis)
            },
        )
        return cls(model, usable, mode._replace(problem=standard), structure, arrays)

    @property
    def numpyro_model(self) -> Callable[..., None]:
        return partial(regression_model, self.structure, self.arrays)

    def prior(self, draws: int) -> Sampled:
        keys = random_keys(np.random.default_rng(self.model.seed), draws)
        sites = sample_prior(self.structure, self.arrays, keys)
        return self.sampled({name: values[None] for name, values in sites.items()})

    def posterior(self) -> tuple[PosteriorStructure, PosteriorData]:
        """Whitened at the mode under the priors, or their normal stand-ins."""
        mode = self.mode
        standard = mode.problem
        products = mode.likelihood.products
        chosen = self.structure.coefficient_priors
        directions = np.zeros((len(chosen), self.structure.column_count))
        directions[:, standard.scaling.unpenalized] = standard.scaling.directions(
            self.structure.user_prior_columns
        )
        means, sds = np.reshape(list(map(self._stand_in, chosen, directions)), (-1, 2)).T
        defaults = self.arrays.prior_sd**-2.0
        defaults[self.structure.user_prior_columns] = 0
        free = fixed_effects_prior(standard, mode.likelihood, defaults)._replace(
            centre=self.arrays.prior_mean,
            directions=directions[:, products.columns.border] / sds[:, None],
            targets=means / sds,
        )
        fit = choose_smoothness(
            mode.likelihood, standard, free, mode.fit.solution.theta, mode.fit.sd
        )
        theta = fit.solution.theta
        hessian = positive_semidefinite_hessian(
            fit.solution.hessian, fit.solution.derivatives, products
        )
        if (
            mode.design.formula.is_response_only
        ):  # it explains nothing, so says nothing of the shapes
            theta = self.arrays.prior_mean
            hessian = hessian.zeros(hessian.columns)
        whitening = WhiteningTransform.at_mode(
            self.structure,
            theta,
            free.added_to(hessian),
            standard.precision(fit.sd),
            bounded=directions[np.array([own.prior.is_bounded for own in chosen], dtype=bool)],
        )
        guesses = self._guesses(fit.sd)
        return build_posterior(self.structure, self.arrays, whitening, guesses, self._log_sd_errors)

    @property
    def _log_sd_errors(self) -> dict[str, float]:
        """Of the sds that many levels pin down. Warm-up would take long to find such a scale."""
        errors = {}
        for block, freedom in zip(self.structure.blocks, self.mode.fit.effective_df, strict=True):
            information = 2 * freedom**2 / len(block.columns)
            if block.kind == "normal" and information > _FIRM_INFORMATION:
                errors[f"sd({block.name})"] = information**-0.5
        return errors

    def _is_whitened(self, posterior: PosteriorData) -> bool:
        """Then a learned mass matrix would only add its noise, in a thousand dimensions."""
        structure = self.structure
        is_plain = not (
            structure.user_function
            or structure.coefficient_priors
            or posterior.whitening.fixed_border
        )
        has_own_sd = any(block.sd for block in structure.blocks)
        return is_plain and not has_own_sd and 0 < len(structure.blocks) == len(self._log_sd_errors)

    def _stand_in(self, chosen: CoefficientPrior, direction: np.ndarray) -> NormalMoments:
        fit = self.mode.fit
        if (
            fit.penalty.precision[self.structure.user_prior_columns] >= 1
        ).any():  # collinear, or dry
            return approximate_prior(chosen.prior, None)
        sd = math.sqrt(direction @ fit.covariance.matvec(direction))
        return approximate_prior(chosen.prior, NormalMoments(direction @ fit.solution.theta, sd))

    def _guesses(self, sd: np.ndarray) -> SiteValues:
        guesses: SiteValues = {}
        own_sd = np.maximum(sd, _LEAST_FIRST_SD) * self.arrays.sd_unit
        for block, own in zip(self.structure.blocks, own_sd, strict=True):
            guesses[f"sd({block.name})"] = own
        for name, spectrum in self.arrays.spectra.items():
            guesses[f"range({name})"] = np.exp(spectrum.log_reference_range)
        return guesses

    def sampled(self, sites: SiteValues) -> Sampled:
        """From the sampler's sites, each of shape (chains, draws, …)."""
        others = {name: np.asarray(values) for name, values in sites.items()}
        theta = others.pop(COEFFICIENTS_SITE)
        sd = np.zeros((*theta.shape[:2], len(self.structure.blocks)))
        for at, block in enumerate(self.structure.blocks):
            sd[..., at] = others.pop(f"sd({block.name})")
        return Sampled(self.mode.design, self.structure.family, theta, sd, others)

    def by_nuts(
        self, target: PosteriorStructure, posterior: PosteriorData, dense_mass: bool = False
    ) -> dict[str, Any]:
        """The fields of a BayesianFit."""
        model = self.model
        is_whitened = self._is_whitened(posterior)
        settings = NutsSettings(target, model.warmup, model.target_accept, dense_mass, is_whitened)
        sites, statistics = run_nuts(settings, posterior, model.chains, model.draws, model.seed)
        sampled = self.sampled(sites)
        flat = (own.reshape(*sampled.size, -1) for own in sampled.sites.values())
        quantities = np.concatenate(
            [sampled.theta[..., ~self.mode.problem.scaling.aliased], sampled.sd, *flat], axis=-1
        )
        found = diagnose_chains(quantities[..., np.ptp(quantities, axis=(0, 1)) > 0])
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


def _structure(model: Additive, mode: Mode, extension: UserFunction | None) -> RegressionStructure:
    """With the user's priors, each checked against the parameters' names."""
    layout = mode.design.layout
    family = model._family
    width = len(mode.problem.block)
    columns = layout.column_by_name
    constant = family.predictor_names[len(mode.design.shapes) :]
    columns |= zip(constant, range(sum(layout.sizes), width), strict=True)
    sizes = [f"sd({block.name})" for block in layout.blocks]
    sizes += [
        f"range({block.name})" for block in layout.blocks if isinstance(block.basis, MaternBasis)
    ]
    priors = match_priors(model.priors or {}, [*columns, *sizes])
    return RegressionStructure(
        family=family,
        column_count=width,
        constant_shapes=len(constant),
        unpenalized_columns=tuple(mode.problem.scaling.unpenalized.tolist()),
        blocks=tuple(_block_prior(block, priors) for block in layout.blocks),
        coefficient_priors=tuple(
            CoefficientPrior(name, at, priors[name])
            for name, at in columns.items()
            if name in priors
        ),
        user_function=extension,
    )


def _block_prior(block: SmoothBlock, priors: Mapping[str, UserPrior]) -> BlockPrior:
    kind = block.term.kind
    return BlockPrior(
        name=block.name,
        kind="field" if kind == "spatial" else "horseshoe" if kind == "shrink" else "normal",
        columns=range(block.penalized_columns.start, block.penalized_columns.stop),
        in_location=block.predictor == LOCATION,
        sd=priors.get(f"sd({block.name})"),
        range=priors.get(f"range({block.name})"),
    )


def _spectrum(block: SmoothBlock, field: MaternBasis) -> FieldSpectrum:
    usual = math.log(field.prior_range.distance)
    return FieldSpectrum(
        usual, math.log(field.distance), log_sd_chebyshev_series(block.term, field)
    )


def _default_widths(model: Additive, standard: StandardizedProblem) -> np.ndarray:
    predictor = standard.predictor
    shape = model._family.shape_prior_sd
    first = PredictorConstants(_LOCATION_WIDTH, _LOG_SCALE_WIDTH, shape).by_predictor(predictor)
    later = PredictorConstants(_LOCATION_WIDTH, _LOG_SCALE_WIDTH / 2, shape).by_predictor(predictor)
    counts = np.bincount(predictor, ~standard.is_penalized)[predictor]
    later /= np.sqrt(np.maximum(counts / _COLUMNS_AT_FULL_WIDTH, 1))
    return np.where(np.diff(predictor, prepend=-1) > 0, first, later)


def _with_identified(mode: Mode, structure: RegressionStructure) -> StandardizedProblem:
    """A collinear term with a prior of its own moves along what the data cannot tell apart."""
    standard = mode.problem
    basis = standard.scaling.basis.copy()
    for chosen in structure.coefficient_priors:
        if standard.scaling.aliased[chosen.column]:
            at = np.searchsorted(standard.scaling.unpenalized, chosen.column)
            basis[:, at] = (
                standard.null_directions[:, at] * approximate_prior(chosen.prior, None).sd
            )
    return standard._replace(scaling=standard.scaling._replace(basis=basis))
