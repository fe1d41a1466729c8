"""States, regimes and result variables in plain words."""

from collections.abc import Sequence

from .indices import Index
from .spec import Spec


def unclashing_name(spec: Spec, name: str) -> str:
    """Returns the name of one of the engine's variables, with underscores added while the model uses that name."""
    while name in spec.parameters or name in spec.states or name in spec.outputs or name in spec.names.indices:
        name += "_"
    return name


def index_dimensions(spec: Spec, name: str) -> dict[str, Index]:
    """Returns the dimensions of a declaration. The second over one index is called as patch_2 is."""
    dimensions = dict[str, Index]()
    for index in spec.names.indices_of(name):
        earlier = list(dimensions.values()).count(index)
        dimensions[unclashing_name(spec, f"{index.name}_{earlier + 1}") if earlier else index.name] = index
    return dimensions


def index_attributes(index: Index) -> dict[str, str]:
    return {"long_name": index.name, "index": index.name}


def limit_times(spec: Spec) -> list[str]:
    return [unclashing_name(spec, f"{name}_time") for name in spec.limits]


def state_words(spec: Spec, name: str) -> str:
    """Returns what to call a state in a legend. For a name such as x1, that is its description, if it is short."""
    description = spec.states[name].description
    return description if len(name) <= 3 and 0 < len(description) <= 24 else name.replace("_", " ")


def listing(words: Sequence[str]) -> str:
    if len(words) > 5:
        return f"{', '.join(words[:3])} and {len(words) - 3} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def regime_words(spec: Spec, code: int) -> str:
    """Returns a regime in words. Bit i of the code is set if the i-th dynamic state persists."""
    if code < 0:
        return "no regime"
    states = spec.dynamic
    gone = [state_words(spec, name) for bit, name in enumerate(states) if not code >> bit & 1]
    verb = "zero" if any(spec.states[name].signed for name in states) else "gone"
    return "all present" if not gone else f"all {verb}" if len(gone) == len(states) > 1 else f"{listing(gone)} {verb}"


def name_in_fit(spec: Spec, name: str) -> str:
    """Returns the name as `unclashing_name` does, but clear of the definitions too, whose draws a fit may save."""
    while (name := unclashing_name(spec, name)) in spec.definitions:
        name += "_"
    return name


def bifurcation_words(kind: str) -> str:
    """Returns what to call a kind of bifurcation in a picture."""
    is_named_for_people = kind in ("hopf", "neimark_sacker", "bogdanov_takens", "bautin")
    return kind.replace("_", "-").title() if is_named_for_people else kind.replace("_", " ")
