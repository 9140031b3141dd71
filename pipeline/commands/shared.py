"""What `crnpf simulate` and `crnpf filter` have in common."""

import secrets
from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path

import crnpf
from crnpf.base.errors import quoted

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def chosen_model(arguments: Namespace) -> crnpf.Model:
    observed = arguments.observed and [
        name.strip() for names in arguments.observed for name in names.split(",")
    ]
    values, priors = _pairs("--set", arguments.set), _pairs("--prior", getattr(arguments, "prior", []))
    return crnpf.load_model(arguments.model).replace(values=values, priors=priors, observed=observed)


def chosen_seed(arguments: Namespace) -> int:
    return secrets.randbelow(10**9) if arguments.seed is None else arguments.seed


def _pairs(flag: str, texts: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, equals, value = map(str.strip, text.partition("="))
        if not (name and equals and value):
            raise crnpf.InputError(f"{flag} takes NAME=VALUE, not {quoted(text)}")
        if name in pairs:
            raise crnpf.InputError(f"{flag} names {quoted(name)} twice")
        pairs[name] = value
    return pairs


def prepare_output(flag: str, path: Path | None, suffixes: Collection[str], arguments: Namespace) -> None:
    """Refuse a bad output path before the work, not after it."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise crnpf.InputError(f"{flag} must end in {' or '.join(suffixes)}, not {quoted(path.name)}")
    inputs = [Path(arguments.model), *([arguments.data] if hasattr(arguments, "data") else [])]
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise crnpf.InputError(f"{flag} would overwrite the input file {path}")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and _is_ours(path)):
        raise crnpf.InputError(
            f"{flag} would replace the folder {path}, which is not a result of this command"
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise crnpf.InputError(f"cannot write {path}: {error.strerror}") from None


def _is_ours(folder: Path) -> bool:
    attributes = folder / ".zattrs"
    return not any(folder.iterdir()) or (attributes.is_file() and b"crnpf_version" in attributes.read_bytes())
