"""The built-in problems. They use only the public interface."""

from collections.abc import Callable

from .. import InputError, Problem
from . import limited, one_dimensional, reactions, spectral, textbook
from .aircraft import aircraft
from .two_dimensional import reaction_2d
from .wake import wake

CASES: dict[str, Callable[[], Problem]] = {
    "advection-diffusion": one_dimensional.advection_diffusion,
    "semilinear": one_dimensional.semilinear,
    "semilinear-noise": one_dimensional.semilinear_noise,
    "allen-cahn": one_dimensional.allen_cahn,
    "burgers": one_dimensional.burgers,
    "aircraft": aircraft,
    "reaction-2d": reaction_2d,
    "wave": one_dimensional.wave,
    "burgers-2": spectral.burgers_2,
    "kuramoto": spectral.kuramoto,
    "interface": spectral.interface,
    "fokker-planck": one_dimensional.fokker_planck,
    "pendulum": textbook.pendulum,
    "van-der-pol": textbook.van_der_pol,
    "cart-pole": textbook.cart_pole,
    "satellite": textbook.satellite,
    "wake": wake,
    "reactor": limited.reactor,
    "crane": limited.crane,
    "hot-spot": limited.hot_spot,
    "set-point": limited.set_point,
    "tubular": reactions.tubular,
    "fitzhugh-nagumo": reactions.fitzhugh_nagumo,
}
_WITH_A_MESH: dict[str, Callable[[int], Problem]] = {
    "reaction-2d": reaction_2d,
    "wake": wake,
    "tubular": reactions.tubular,
    "fitzhugh-nagumo": reactions.fitzhugh_nagumo,
}


def load_case(name: str, *, mesh: int | None = None) -> Problem:
    """A built-in problem.

    Args:
        name: one of those in docs/cases.md.
        mesh: the nodes along a side of "reaction-2d", the edges round the cylinder of "wake", or the cells of
            "tubular" and "fitzhugh-nagumo".

    Example:
        >>> import hjbpod_mpi as hjb
        >>> hjb.load_case("allen-cahn").model.size
        100
    """
    if name not in CASES:
        raise InputError(f"there is no case {name!r}. The cases are: {', '.join(CASES)}.")
    if mesh is None:
        return CASES[name]()
    if name not in _WITH_A_MESH:
        raise InputError(f"{name} has a fixed mesh; only {', '.join(_WITH_A_MESH)} take mesh.")
    return _WITH_A_MESH[name](mesh)
