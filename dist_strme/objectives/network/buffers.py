"""A module's buffers, which change only when a step is accepted."""

from torch import Tensor, nn


class Buffers:
    """Gives the module copies of its buffers until ``release``, and undoes what a forward pass does to them.

    So f0 and fd see the same buffers, such as the vectors of spectral normalisation.

    Attributes:
        pending: The buffers that the base point's forward pass changed, by name, for ``commit``.
        committed: Those that differ from the buffers found.
    """

    def __init__(self, module: nn.Module) -> None:
        self._slots = {
            f"{prefix}.{name}".lstrip("."): (owner, name)
            for prefix, owner in module.named_modules()
            for name, _ in owner.named_buffers(recurse=False, remove_duplicate=False)
        }
        self._found: dict[str, Tensor] = {key: getattr(*slot) for key, slot in self._slots.items()}
        self._lent: dict[str, tuple[Tensor, int]] = {}
        self.pending: dict[str, Tensor] = {}
        self.committed: dict[str, Tensor] = {}
        for key in self._slots:
            self._lend(key)

    def undo(self) -> dict[str, Tensor]:
        """Put back the buffers that have changed, and return what they had become."""
        changed = {}
        for key, (lent, version) in self._lent.items():
            owner, name = self._slots[key]
            now = owner._buffers[name]
            if now is not None and (now is not lent or now._version != version):
                changed[key] = now.detach()
                self._lend(key)
        return changed

    def commit(self, values: dict[str, Tensor]) -> None:
        for key, value in values.items():
            self.committed[key] = value.to(self._found[key].device)
            self._lend(key)

    def release(self) -> None:
        for key, (owner, name) in self._slots.items():
            owner._buffers[name] = self._found[key]

    def _lend(self, key: str) -> None:
        # A new tensor and not a copy into the old one, which a backward pass may still need.
        owner, name = self._slots[key]
        owner._buffers[name] = lent = self.committed.get(key, self._found[key]).detach().clone()
        self._lent[key] = lent, lent._version
