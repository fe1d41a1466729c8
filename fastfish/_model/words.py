"""States, regimes and result variables in plain words."""

from collections.abc import Sequence

from .spec import Spec


def unclashing_name(spec: Spec, name: str) -> str:
    """Returns the name of one of the engine's variables, with underscores added while the model uses that name."""
    while name in spec.parameters or name in spec.states or name in spec.outputs:
        name += "_"
    return name


def limit_times(spec: Spec) -> list[str]:
    return [unclashing_name(spec, f"{name}_time") for name in spec.limits]


def state_words(spec: Spec, name: str) -> str:
    """A name such as x1 says little; a short description says more."""
    description = spec.states[name].description
    return description if len(name) <= 3 and 0 < len(description) <= 24 else name.replace("_", " ")


def listing(words: Sequence[str]) -> str:
    if len(words) > 5:
        return f"{', '.join(words[:3])} and {len(words) - 3} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def regime_words(spec: Spec, code: int) -> str:
    """Bit i of the code stands for the i-th dynamic state."""
    if code < 0:
        return "no regime"
    states = spec.dynamic
    gone = [state_words(spec, name) for bit, name in enumerate(states) if not code >> bit & 1]
    verb = "zero" if any(spec.states[name].signed for name in states) else "gone"
    return "all present" if not gone else f"all {verb}" if len(gone) == len(states) > 1 else f"{listing(gone)} {verb}"


def name_in_fit(spec: Spec, name: str) -> str:
    """As `unclashing_name`. A fit may save draws of a definition too."""
    while (name := unclashing_name(spec, name)) in spec.definitions:
        name += "_"
    return name
