"""The factories of the learned competitions. Flax is imported only when one of them is called."""

from collections.abc import Callable
from pathlib import Path

from nichekit import Competition, UserError, require
from nichekit.require import SettingError
from nichekit_plugins.learned import weights as files
from nichekit_plugins.learned.model import from_model


def learned_crowding(weights: str | Path | None = None) -> Competition:
    """DNS that learns who dominates whom, and what room and place are worth. Starts as DNS."""
    from nichekit_plugins.learned.crowding import Crowding

    return from_model(Crowding(), weights, family="learned_crowding")


def learned_neighbours(
    k: int = 3, features: int = 16, weights: str | Path | None = None
) -> Competition:
    """A small network over each individual's k nearest and k nearest fitter neighbours."""
    from nichekit_plugins.learned.neighbourhood import Neighbourhood

    require.integer("k", k)
    require.integer("features", features)
    return from_model(Neighbourhood(k, features), weights, family="learned_neighbours")


def learned_attention(
    layers: int = 2, heads: int = 4, features: int = 16, weights: str | Path | None = None
) -> Competition:
    """A transformer over the whole population. Its time and memory grow as N squared."""
    from nichekit_plugins.learned.attention import Attention

    for name, value in (("layers", layers), ("heads", heads), ("features", features)):
        require.integer(name, value)
    if features % heads:
        raise SettingError("features", f"must be a multiple of the {heads} heads, not {features}.")
    return from_model(Attention(layers, heads, features), weights, family="learned_attention")


FAMILIES: dict[str, Callable[..., Competition]] = {
    family.__name__: family for family in (learned_crowding, learned_neighbours, learned_attention)
}


def learned(weights: str | Path | None = None, edition: int = 2) -> Competition:
    """The trained model in a weights file, or else that `edition` of nichekit's own model."""
    require.integer("edition", edition, most=2)
    saved = files.load(files.shipped(edition) if weights is None else weights)
    family = FAMILIES.get(saved.family)
    if family is None:
        raise UserError(
            f"{weights} is for the family '{saved.family}', which is not built in. Run that "
            f"competition, with {saved.family}.weights set to this file."
        )
    try:
        return family(**saved.settings, weights=saved.path)
    except (TypeError, SettingError):
        raise UserError(f"{weights} is for another architecture: {saved.settings}.") from None
