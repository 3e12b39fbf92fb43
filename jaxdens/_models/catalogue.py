"""The built-in models by name."""

from . import assets, rates, sciences, variance
from .base import Diffusion

CATALOGUE: dict[str, type[Diffusion]] = {
    name: family
    for module in (rates, assets, variance, sciences)
    for name, family in vars(module).items()
    if isinstance(family, type) and family.__module__ == module.__name__
}


def equation(family: type[Diffusion]) -> str:
    return (family.__doc__ or "").strip().partition("\n")[0]
