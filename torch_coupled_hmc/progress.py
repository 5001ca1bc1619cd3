"""The progress bar."""

from tqdm.auto import tqdm


class Progress:
    """One bar, relabelled for each phase of a run."""

    def __init__(self, disable: bool = True) -> None:
        shape = "{desc}: {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
        self._bar = None if disable else tqdm(total=1, desc="Preparing", bar_format=shape)

    def phase(self, name: str, total: int) -> None:
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=False)
            self._bar.set_postfix_str("", refresh=False)
            self._bar.miniters = 0
            self._bar.reset(total)

    def show(self, done: int, note: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(min(done, self._bar.total or 0) - self._bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
