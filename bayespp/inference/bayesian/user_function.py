"""A user's NumPyro function, which changes a regression's two predictors. It loads NumPyro."""

import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify
from numpyro import distributions, handlers
from numpyro.infer import init_to_median

from bayespp.compiled import AnyArray, kernel, own_options, pad, padded_length
from bayespp.errors import (
    BayesppError,
    DataError,
    SpecError,
    format_count,
    format_list,
    suggest_name,
)

Site = Mapping[str, Any]  # NumPyro's record of a `sample` or `deterministic`
Columns = Mapping[str, AnyArray]

_TRIAL_ROWS = 7
_CHECKED_ROWS = 1024


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _at_rows(columns: Columns, rows: np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


class _ByName(dict[str, object]):
    def __init__(self, values: Mapping[str, object], complaint: str) -> None:
        super().__init__(values)
        self._complaint = complaint

    def __missing__(self, name: str) -> None:
        raise SpecError(
            f"The function asks for `{name}`, {self._complaint} {suggest_name(name, self)}"
        )


class Inputs(_ByName):
    """What the function gets as `x`: each column by its name, and `levels` for those of text."""

    def __init__(self, columns: Columns, levels: Mapping[str, int]) -> None:
        super().__init__(columns, "so add it to the Program's `columns`.")
        self.levels = _ByName(levels, "which has no levels: it must be text, and in `columns`.")


@dataclass(frozen=True)
class Extension:
    """Two are equal if they compute the same, so that compiled code is shared but never stale."""

    function: Callable[..., object] = field(compare=False)
    levels: tuple[tuple[str, int], ...]  # for each column of text
    fingerprint: str = ""
    latent: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()  # those, and the deterministic sites without an axis of rows
    may_be_padded: bool = True  # it adds no density of its own, which added rows could change

    @classmethod
    def of(
        cls, function: Callable[..., object], levels: Mapping[str, int], columns: Columns
    ) -> "Extension":
        """Trace the function, and refuse one that could not forecast other rows."""
        plain = cls(function, tuple(levels.items()))
        sites = plain._sites(columns, _TRIAL_ROWS)
        longer = plain._sites(columns, _TRIAL_ROWS + 1)
        for name, site in sites.items():
            _check_site(name, site, longer[name])
        fixed = [name for name in sites if sites[name]["shape"] == longer[name]["shape"]]
        with own_options():
            trace = jax.make_jaxpr(plain._at_medians)(*_trial(columns, _TRIAL_ROWS))
        text = re.sub(r"0x[0-9a-f]+", "", f"{list(sites)}{trace}")
        constants = b"".join(np.asarray(own).tobytes() for own in trace.consts)
        return replace(
            plain,
            fingerprint=hashlib.sha256(text.encode() + constants).hexdigest(),
            latent=tuple(name for name, site in sites.items() if is_latent(site)),
            kept=tuple(
                n for n in fixed if is_latent(sites[n]) or sites[n]["type"] == "deterministic"
            ),
            may_be_padded=not any(site.get("is_observed") for site in sites.values()),
        )

    def __call__(self, columns: Columns, location: Array, log_scale: Array) -> tuple[Array, Array]:
        result = self.function(Inputs(columns, dict(self.levels)), location, log_scale)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise SpecError("The function must end with `return location, log_scale`.")
        if any(jnp.shape(own) not in ((), location.shape) for own in result):
            raise SpecError(
                f"For {len(location)} rows, the function returns the shapes "
                f"{format_list(map(jnp.shape, result))}. Each must be a number, or one value a row."
            )
        first, second = (own + jnp.zeros_like(location) for own in result)
        return first, second

    def _given(self, sites: Columns) -> Callable[..., tuple[Array, Array]]:
        return handlers.substitute(handlers.seed(self, 0), sites)

    def _trace(self, *arguments: Any) -> tuple[tuple[Array, Array], dict[str, Site]]:
        model = handlers.substitute(handlers.seed(self, 0), substitute_fn=init_to_median)
        with handlers.trace() as trace:
            return model(*arguments), trace

    def _at_medians(self, *arguments: Any) -> object:
        result, trace = self._trace(*arguments)
        samples = [site for site in trace.values() if site["type"] == "sample"]
        densities = [(own["fn"].log_prob(own["value"]), own["scale"]) for own in samples]
        return result, densities, [site["value"] for site in trace.values()]

    def _sites(self, columns: Columns, rows: int) -> dict[str, Site]:
        """With `shape` in place of a value."""
        found: dict[str, Site] = {}

        def record(*arguments: Any) -> None:
            for name, site in self._trace(*arguments)[1].items():
                if site["type"] != "plate":
                    found[name] = {**site, "shape": jnp.shape(site["value"])}

        try:
            with own_options():
                jax.eval_shape(record, *_trial(columns, rows))
        except BayesppError:
            raise
        except Exception as error:  # the user's code can fail in any way
            first_line, _, _ = str(error).partition("\n")
            raise SpecError(
                f"The function fails on {rows} rows: {type(error).__name__}: {first_line} It must "
                "take `(x, location, log_scale)`, get its data from `x`, and compute with "
                "`jax.numpy`. Only text columns arrive as codes."
            ) from error
        return found

    def check_on(self, columns: Columns, eta: np.ndarray) -> None:
        """Refuse what would go wrong without a word. `eta` are the formula's two predictors."""
        rows = pad(np.arange(eta.shape[1]), padded_length(eta.shape[1]))
        sites, values, are_same = _tried(self, _at_rows(columns, rows), eta[:, rows])
        self.check_indices(sites, columns, eta)
        if broken := int((~np.isfinite(values[:, : eta.shape[1]])).any(axis=0).sum()):
            raise DataError(
                f"The function gives no finite value for {format_count(broken, 'row')}, at the medians of "
                "its priors. Look for the logarithm of a negative number, or a division by 0."
            )
        if not are_same.all():
            raise SpecError(
                "The function's value for a row depends on the other rows, as with `.mean()` or "
                "`cumsum`, so new rows would be forecast wrongly. Put such numbers in a column."
            )

    def check_indices(self, sites: Columns, columns: Columns, eta: np.ndarray) -> None:
        """JAX would take the last entry without a word. `sites` are one draw."""
        for start in range(0, eta.shape[1], _CHECKED_ROWS):
            rows = pad(np.arange(start, min(start + _CHECKED_ROWS, eta.shape[1])), _CHECKED_ROWS)
            if _index_error(self, sites, _at_rows(columns, rows), eta[:, rows]).get():
                raise DataError(
                    "The function indexes past the end of an array in some rows. Correct them; or "
                    "make the index a column of text, and give its effects the length "
                    "`x.levels[name]`."
                )

    def applied(self, sites: Columns, columns: Columns, eta: np.ndarray, chunk: int) -> np.ndarray:
        """From the two predictors (2, rows, draws), and sites (draws, …), to those that count."""
        result = np.empty_like(eta)
        for start in range(0, eta.shape[1], chunk):
            rows = np.arange(start, min(start + chunk, eta.shape[1]))
            padded = pad(rows, chunk)
            found = _applied(self, sites, _at_rows(columns, padded), eta[:, padded])
            result[:, rows] = found[:, : len(rows)]
        return result

    def with_another_level(self, names: list[str]) -> "Extension":
        return replace(self, levels=tuple((name, n + (name in names)) for name, n in self.levels))

    def open_columns(self, columns: Columns) -> list[str]:
        """Those for which a new level's effects can be drawn, since they are independent."""
        sites = self._sites(columns, _TRIAL_ROWS)
        found = []
        for name, _ in self.levels:
            try:
                larger = self.with_another_level([name])._sites(columns, _TRIAL_ROWS)
            except SpecError:
                continue
            grown = [larger[n] for n in self.latent if larger[n]["shape"] != sites[n]["shape"]]
            if grown and all(_is_independent(site["fn"]) for site in grown):
                found.append(name)
        return found


def _trial(columns: Columns, rows: int) -> tuple[object, ...]:
    own = {name: jax.ShapeDtypeStruct((rows,), values.dtype) for name, values in columns.items()}
    return own, *[jax.ShapeDtypeStruct((rows,), np.float64)] * 2


def _check_site(name: str, site: Site, on_more_rows: Site) -> None:
    if site["type"] == "param":
        raise SpecError(f"`{name}` is a `numpyro.param`. Give it a prior, with `numpyro.sample`.")
    if is_latent(site) and site["fn"].support.is_discrete:
        raise SpecError(
            f"`{name}` is discrete, so it has no gradient. Sum over its values instead."
        )
    if is_latent(site) and site["shape"] != on_more_rows["shape"]:
        raise SpecError(
            f"`{name}` has a value for each row, so new rows would have none. Give it one for each "
            "level of a text column, as in `numpyro.plate('station', x.levels['station'])`."
        )


def _is_independent(distribution: distributions.Distribution) -> bool:
    while isinstance(distribution, distributions.Independent | distributions.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution.event_dim == 0


@kernel(static=1)
def _applied(extension: Extension, sites: Columns, columns: Columns, eta: Array) -> Array:
    def one(sites: Columns, eta: Array) -> Array:
        return jnp.stack(extension._given(sites)(columns, *eta))

    return jax.vmap(one, in_axes=(0, -1), out_axes=-1)(sites, eta)


@kernel(static=1)
def _tried(extension: Extension, columns: Columns, eta: Array) -> tuple[Columns, Array, Array]:
    """Sites near the priors' medians, their predictors, and whether rows alone get the same."""
    predictors, trace = extension._trace(columns, *eta)
    sites = {name: trace[name]["value"] for name in extension.latent}
    rows = np.arange(eta.shape[1] - 1, eta.shape[1] // 3 - 1, -2)
    alone = extension._given(sites)(_at_rows(columns, rows), *eta[:, rows])
    whole = jnp.stack(predictors)
    return sites, whole, jnp.isclose(whole[:, rows], jnp.stack(alone), 1e-9, 1e-9)


@kernel(static=1)
def _index_error(
    extension: Extension, sites: Columns, columns: Columns, eta: Array
) -> checkify.Error:
    error, _ = checkify.checkify(
        lambda: extension._given(sites)(columns, *eta), checkify.index_checks
    )()
    return error


@kernel(static=1)
def grown_sites(extension: Extension, sites: Columns, columns: Columns, keys: Array) -> Columns:
    """Draws for an extension with more levels. New entries come from the prior, given the rest."""

    def fill(old: Columns, site: Site) -> AnyArray | None:
        if not is_latent(site):
            return None
        known = old[site["name"]]
        if site["fn"].shape(site["kwargs"]["sample_shape"]) == known.shape:
            return known
        fresh = site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
        return fresh.at[tuple(map(slice, known.shape))].set(known)

    def one(old: Columns, key: Array) -> Columns:
        model = handlers.substitute(handlers.seed(extension, key), substitute_fn=partial(fill, old))
        zeros = jnp.zeros(len(next(iter(columns.values()))))
        trace = handlers.trace(model).get_trace(columns, zeros, zeros)
        return {name: trace[name]["value"] for name in old}

    return jax.vmap(one)(sites, keys)
