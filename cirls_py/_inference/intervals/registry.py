"""The interval methods, by the names that users give."""

from ..._utils.errors import did_you_mean
from .likelihood import LikelihoodMethod
from .method import IntervalMethod
from .profile import ProfileMethod, SimulationMethod

METHODS: dict[str, type[IntervalMethod]] = {
    "profile": ProfileMethod,
    "likelihood": LikelihoodMethod,
    "simulation": SimulationMethod,
}


def checked_method(method: object) -> str | None:
    """Return a method's name, or None for the default."""
    if method is None or (isinstance(method, str) and method in METHODS):
        return method
    raise ValueError(
        f"The method for intervals must be one of {', '.join(map(repr, METHODS))}, not "
        f"{method!r}.{did_you_mean(str(method), METHODS)}"
    )
