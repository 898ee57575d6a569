"""The late import of Matplotlib."""

from typing import Any


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("pictures need Matplotlib. Run: pip install 'fem_embed[plot]'") from None


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
