"""The factories of the learned competitions. Flax is imported only when one of them is called."""

from collections.abc import Callable
from pathlib import Path

from nichekit import Competition, UserError, kit, require
from nichekit.require import SettingError
from nichekit_plugins.learned import weights as files
from nichekit_plugins.learned.model import Learned, from_model, rebuild


def learned_breeding(weights: str | Path | None = None) -> Competition:
    """DNS that learns who dominates whom, who survives and who breeds. Starts as DNS."""
    from nichekit_plugins.learned.breeding import Breeding

    return from_model(Breeding(), weights, family="learned_breeding")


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

    _check_transformer(layers, heads, features)
    return from_model(Attention(layers, heads, features), weights, family="learned_attention")


def learned_lqd(
    layers: int = 2,
    heads: int = 4,
    features: int = 16,
    descriptors: int = 2,
    weights: str | Path | None = None,
) -> Competition:
    """The published transformer of Learned Quality-Diversity, which reads `descriptors` of them."""
    from nichekit_plugins.learned.published import Published

    _check_transformer(layers, heads, features)
    require.integer("descriptors", descriptors)
    model = Published(layers, heads, features, descriptors)
    return from_model(model, weights, family="learned_lqd")


def _check_transformer(layers: int, heads: int, features: int) -> None:
    for name, value in (("layers", layers), ("heads", heads), ("features", features)):
        require.integer(name, value)
    if features % heads:
        raise SettingError("features", f"must be a multiple of the {heads} heads, not {features}.")


FAMILIES: dict[str, Callable[..., Competition]] = {
    family.__name__: family
    for family in (
        learned_breeding,
        learned_crowding,
        learned_neighbours,
        learned_attention,
        learned_lqd,
    )
}


def learned(weights: str | Path | None = None, edition: int = 3) -> Competition:
    """The trained model in a weights file, or else that `edition` of nichekit's own model."""
    require.integer("edition", edition, most=3)
    saved = files.load(files.shipped(edition) if weights is None else weights)
    family = FAMILIES.get(saved.family)
    if family is None:
        return rebuild(_untrained(saved), saved)
    try:
        return family(**saved.settings, weights=saved.path)
    except (TypeError, SettingError):
        raise UserError(f"{weights} is for another architecture: {saved.settings}.") from None


def _untrained(saved: files.WeightsFile) -> Learned:
    """The file's family, from whichever plugin has registered it."""
    try:
        family = kit.component("competition", saved.family)
    except (UserError, TypeError) as error:
        raise UserError(
            f"{saved.path} is for the family '{saved.family}', which is not built in. Install its "
            f"plugin, or name its Python file as a config. {error}"
        ) from None
    if not isinstance(family, Learned):
        raise UserError(f"{saved.path} is for '{saved.family}', which has no weights here.")
    return family
