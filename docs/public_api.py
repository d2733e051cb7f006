"""A Sphinx extension that makes autodoc show the public API without its internals.

It lists the fields that all models share only once, under `Model`, and hides private arguments. It
also adds the directive `fit-members`, which documents a fit whose class is not public.
"""

import inspect
import re
from collections.abc import Iterator

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.ext.napoleon import GoogleDocstring
from sphinx.util.docutils import SphinxDirective

import bayespp as bpp

# The library creates these objects itself, so their constructors are not part of the API.
_RETURNED_CLASSES = bpp.Context, bpp.Forecast, bpp.Schema, bpp.verify.Comparison
# An entry of the section `Args` of a docstring, with its continuation lines.
_ARGUMENT = re.compile(r"^ {4}(\w+):.*\n(?: {5,}.*\n)*", re.MULTILINE)
_SHARED_ARGUMENTS = {entry[0] for entry in _ARGUMENT.finditer(inspect.getdoc(bpp.Model))}


def _is_model_class(value: object) -> bool:
    """Return whether a value is the class of a method, such as `EMOS`."""
    return inspect.isclass(value) and issubclass(value, bpp.Model) and value is not bpp.Model


def _without_shared_arguments(docstring: str) -> str:
    """Remove the arguments that a model's docstring repeats word for word from `Model`."""
    return _ARGUMENT.sub(lambda entry: "" if entry[0] in _SHARED_ARGUMENTS else entry[0], docstring)


def _format_signature(function: object) -> str:
    """Return a signature without annotations, private arguments or the shared fields of models."""
    parameters = {
        name: parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    }
    if not _is_model_class(function):
        return str(inspect.Signature(list(parameters.values())))
    # The keyword arguments follow the order of the docstring, which puts the important ones first.
    described = _ARGUMENT.findall(_without_shared_arguments(inspect.getdoc(function)))
    shown = [p for p in parameters.values() if p.kind is not p.KEYWORD_ONLY]
    shown += [parameters[name] for name in described if parameters[name] not in shown]
    shown.append(inspect.Parameter("shared_fields", inspect.Parameter.VAR_KEYWORD))
    return str(inspect.Signature(shown))


def _process_signature(
    app: Sphinx, what: str, name: str, value: object, *_: object
) -> tuple[str, None] | None:
    """Return the signature to show for a class, or None to keep the one that autodoc found."""
    if what != "class":
        return None
    return "" if value in _RETURNED_CLASSES else _format_signature(value), None


def _process_docstring(
    app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Remove the shared fields from a model's docstring, and add the model's name in specs."""
    if _is_model_class(value):
        text = _without_shared_arguments("\n".join(lines))
        sentence = f'In a spec, this model has `kind = "{value.kind}"`.'
        lines[:] = text.replace("\nArgs:\n", f"\n{sentence}\n\nArgs:\n", 1).split("\n")


def _subclasses(cls: type) -> Iterator[type]:
    """Yield all direct and indirect subclasses of a class."""
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


class FitMembers(SphinxDirective):
    """Document what an internal subclass of `Fit` adds, under names such as `fit.effects`.

    The argument is the name of the class.
    """

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Return the descriptions of the public methods and properties of the class."""
        (class_name,) = self.arguments
        cls = next(cls for cls in _subclasses(bpp.Fit) if cls.__name__ == class_name)
        self.env.note_dependency(inspect.getfile(cls))
        lines = []
        for name, member in vars(cls).items():
            is_field = name in cls.__dataclass_fields__
            if name.startswith("_") or hasattr(bpp.Fit, name) or is_field:
                continue
            if inspect.isfunction(member):
                lines.append(f".. py:method:: fit.{name}{_format_signature(member)}")
            else:
                lines.append(f".. py:property:: fit.{name}")
            if f"fit.{name}" in self.env.domains.python_domain.objects:
                lines.append("   :no-index:")  # Another type of fit has a member of this name.
            description = GoogleDocstring(inspect.getdoc(member), self.config).lines()
            lines += ["", *(f"   {line}" for line in description), ""]
        return self.parse_text_to_nodes("\n".join(lines))


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the directive and the handlers of autodoc's events."""
    app.add_directive("fit-members", FitMembers)
    app.connect("autodoc-process-signature", _process_signature)
    # This must run before napoleon, which has the default priority of 500, rewrites `Args`.
    app.connect("autodoc-process-docstring", _process_docstring, priority=400)
    return {"parallel_read_safe": True}
