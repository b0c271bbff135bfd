"""Progress bars, on standard error."""

from tqdm import tqdm

_DELAY_S = 1.0


def progress_bar(label: str, unit: str, total: float | None, show: bool | None = None) -> tqdm:
    """Unless `show` says otherwise, it shows only on a terminal, and only if the work is slow."""
    return tqdm(
        desc=label,
        unit=f" {unit}",
        total=total,
        disable=None if show is None else not show,
        delay=0 if show else _DELAY_S,
        leave=False,
    )
