"""Write `docs/reference.md` from the docstrings, and the list of public names."""

import inspect
import re
from pathlib import Path

from kinds import BUILT_IN
from public import NAMES, documented, public_names

import bayespp as bpp
from bayespp.warning_codes import CHECK_CODES, NOTICE_CODES

REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
SECTIONS = (
    "Functions", "Model", "Kinds of model", "Fit", "Fits of some kinds", "Forecast", "verify",
    "plots", "simulate", "testing", "Errors and warnings",
)  # fmt: skip
HEAD = """# Reference

Every public name, made from the docstrings by `tests/write_reference.py`. `help(name)` adds an
example. Each kind of model also takes the arguments of [`Model`](#model). Commands have their
[own page](commands.md).
"""
FITS = {  # whose fits these internal classes are
    "AdditiveFit": "`EMOS` and `Program`",
    "AnomaliesFit": "`Anomalies`",
    "AutoFit": "`Auto`",
    "BaggedFit": "the three forests",
    "BayesianFit": "`EMOS` with NUTS",
    "BlendFit": "`Blend`",
    "BoostingFit": "`Boosting`",
    "EMOSFit": "`EMOS` without NUTS",
    "ForestFit": "`MOSForest` and `DistributionalForest`",
    "GroupedFit": "any model with `by`",
    "NetworkFit": "`Network`",
    "ProgramFit": "`Program`",
    "TreeFit": "`MOSTree` and `DistributionalTree`",
    "WindowFit": "`SlidingWindow`",
}
SHARED = inspect.signature(bpp.Model).parameters


def place_of(name, value):
    """The section and the heading; None for what another entry covers."""
    *owners, own = name.removeprefix("bayespp.").split(".")
    owner = owners[0] if owners else None
    if inspect.ismodule(value):
        return None
    if "Schema" in (owner, own):
        return "Fit", name.removeprefix("bayespp.")
    if owner in SECTIONS:
        return owner, f"{owner}.{own}"
    if owner == "Comparison":
        return "verify", f"verify.{name}"
    if value in BUILT_IN.values() or getattr(bpp, str(owner), None) in BUILT_IN.values():
        return "Kinds of model", ".".join([*owners, own])
    if owner:
        return (
            None
            if hasattr(bpp.Fit, own) or not value.__doc__
            else ("Fits of some kinds", f"fit.{own}")
        )
    if inspect.isclass(value) and issubclass(value, Exception):
        return "Errors and warnings", own
    return {"Context": "Model"}.get(own, own if own in SECTIONS else "Functions"), own


def call(value, hidden):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(value).parameters.items()
        if name not in {"self", *hidden}
    ]
    return str(inspect.Signature(parameters))


def entry(heading, value, note=""):
    hidden = SHARED if value in BUILT_IN.values() else ()
    text = inspect.getdoc(value).partition("\nExample:\n")[0]
    lines = [f"### `{heading}`", ""]
    if (inspect.isroutine(value) and callable(value)) or "Args:" in text:
        lines += [f"`{heading.split('.')[-1]}{call(value, hidden)}`", ""]
    prose, *parts = re.split(r"^(Args|Attributes|Returns|Raises):\n", text, flags=re.MULTILINE)
    lines += [f"{note}{prose.strip()}", ""]
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title == "Returns":
            lines += [f"Returns: {' '.join(body.split())}", ""]
            continue
        items = re.findall(r"^    \**(\w[\w, ]*): (.*(?:\n {5,}.*)*)", body, re.MULTILINE)
        lines += [f"- `{key}`: {' '.join(own.split())}" for key, own in items if key not in hidden]
        lines += [""]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines))


def reference():
    sections = {title: [] for title in SECTIONS}
    for name, value in documented().items():
        if place := place_of(name, value):
            title, heading = place
            is_special = title == "Fits of some kinds"
            note = f"*Of {FITS[name.split('.')[0]]}.* " if is_special else ""
            sections[title].append(entry(heading, value, note))
    contents = " · ".join(
        f"[{title}](#{title.lower().replace(' ', '-')})" for title in (*SECTIONS, "Warning codes")
    )
    parts = [HEAD, contents + "\n"]
    for title, entries in sections.items():
        is_class = f"### `{title}`"
        entries.sort(
            key=lambda text: (not text.startswith(is_class), text.replace("`", " ").lower())
        )
        parts += [f"## {title}\n", *entries]
    return "\n".join([*parts, warning_codes()])


def warning_codes():
    lines = ["## Warning codes", ""]
    for introduction, codes in (
        (
            "These are the checks, which [`checks=False`](check.md#turning-checks-off) turns off.",
            CHECK_CODES,
        ),
        (
            "These are the notices, which are turned off only by naming them in `checks`.",
            NOTICE_CODES,
        ),
    ):
        lines += [introduction, "", "| Code | Cause |", "|---|---|"]
        lines += [*(f"| `{code}` | {cause} |" for code, cause in codes.items()), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    REFERENCE.write_text(reference(), encoding="utf-8")
    NAMES.write_text("\n".join(sorted(set(public_names()))) + "\n")
