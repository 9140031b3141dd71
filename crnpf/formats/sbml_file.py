"""Parse an SBML document with libSBML, and refuse it only for what changes or obscures its dynamics.

Published models often break rules of SBML that concern annotations, units or diagrams, so those errors are
ignored. Features that the engines cannot simulate, such as algebraic rules, are refused by name. The XML is
checked first, so that a malformed file cannot crash libSBML. `sbml` calls `parse_sbml`.
"""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from ..base import limits
from ..base.errors import InputError, quoted

_MAX_XML_DEPTH = 400  # libSBML recurses, and would overflow the stack
_MAX_DETAIL_LENGTH = 1000  # characters; libSBML's short message replaces a longer one
_MAX_NAMES_SHOWN = 5  # of each unsupported feature
_DIAGRAM_PACKAGES = ("layout", "render", "groups")
_HARMLESS_PACKAGES = (*_DIAGRAM_PACKAGES, "l3v2extendedmath")

# libSBML's codes for faults of annotations, notes, labels and units; empty lists; and lists out of order.
_HARMLESS_ERRORS = {
    *(10307, 10308, 10309, 10311, 20202, 20203, 20409, 21102, 21103, 21122, 21123),
    *range(10401, 10405),
    *range(10801, 10806),
    *range(20401, 20422),
}
# Level 3 has no defaults for these flags, but many tools leave them out. They take level 2's defaults.
_OMITTED_FLAG = re.compile(
    r"required attribute '(constant|boundaryCondition|hasOnlySubstanceUnits|fast|reversible"
    r"|useValuesFromTriggerTime|persistent|initialValue)' is missing",
    re.IGNORECASE,
)
_DIAGRAM = re.compile(
    r"\b[Pp]ackage '?(layout|render|groups)\b|'listOf(Layouts|GlobalRenderInformation|Groups)'"
)


def parse_sbml(text: str) -> Any:
    """Return the libSBML document, of level 2 or 3. The caller must keep it while it uses its parts."""
    # The text is already decoded, whatever its declaration says.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _is_harmless(error):
            raise InputError(f"line {error.getLine()}: not valid SBML: {_error_detail(error)}")
    if document.getModel() is None or (
        document.getLevel() < 2 and not document.setLevelAndVersion(2, 4, False)
    ):
        raise InputError("this is not an SBML model of level 2 or 3")
    _refuse_unsupported(document)
    return document


def _is_harmless(error: Any) -> bool:
    message = error.getMessage()
    return (
        error.getErrorId() in _HARMLESS_ERRORS
        or error.getPackage() in _DIAGRAM_PACKAGES
        or bool(_OMITTED_FLAG.search(message) or _DIAGRAM.search(message))
    )


def _error_detail(error: Any) -> str:
    """Return what is wrong here, which in libSBML's message follows the general rule and a reference."""
    _, *rest = re.split(r"\nReference:.*", error.getMessage())
    detail = " ".join(" ".join(rest).split())
    return detail if 0 < len(detail) < _MAX_DETAIL_LENGTH else f"{error.getShortMessage().rstrip('.')}."


def _check_xml(text: str) -> None:
    """Refuse XML that is malformed, declares entities, is nested too deeply, or has an enormous formula."""
    children = [0]  # for each open element, the number of its children that are MathML terms

    def enter(name: str, attributes: object) -> None:
        children[-1] += name.rpartition(":")[2] in ("apply", "ci", "cn")
        children.append(0)
        if len(children) > _MAX_XML_DEPTH or children[-2] > limits.EXPRESSION_TERMS:
            raise InputError(
                f"the XML is nested deeper than {_MAX_XML_DEPTH} levels, or a formula has too many terms"
            )

    def leave(name: str) -> None:
        children.pop()

    def refuse_entity(*declaration: object) -> None:
        raise InputError("XML entity declarations are not allowed")

    parser = expat.ParserCreate()
    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise InputError(f"not valid XML: {error}") from None


def _refuse_unsupported(document: Any) -> None:
    """Raise an InputError that names every feature of the model that cannot be simulated."""
    model = document.getModel()
    rules, reactions = list(model.getListOfRules()), list(model.getListOfReactions())
    plugins = [document.getPlugin(index).getPackageName() for index in range(document.getNumPlugins())]
    found = {
        "rate rules": [
            rule.getVariable() for rule in rules if rule.isRate() and model.getSpecies(rule.getVariable())
        ],
        "algebraic rules": [rule.getId() or "unnamed" for rule in rules if rule.isAlgebraic()],
        "fast reactions": [each.getId() for each in reactions if each.isSetFast() and each.getFast()],
        "conversion factors": [
            each.getId() for each in (model, *model.getListOfSpecies()) if each.isSetConversionFactor()
        ],
        "SBML packages": [
            name for name in plugins if name not in _HARMLESS_PACKAGES and document.getPackageRequired(name)
        ],
    }
    refused = [
        f"{what} ({', '.join(map(quoted, names[:_MAX_NAMES_SHOWN]))})"
        for what, names in found.items()
        if names
    ]
    if refused:
        raise InputError(f"{' and '.join(refused)} are not supported")
