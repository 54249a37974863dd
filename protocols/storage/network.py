"""A trained network as one value, which a later run starts from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class TrainedNetwork(Mapping[str, np.ndarray]):
    """What `weights=result` stands for. As a mapping, it gives the learned arrays.

    Parameters
    ----------
    task : str
        The protocol that trained it.
    settings : mapping
        Those that describe the network.
    learned, drawn : mapping
        Arrays by ``group.variable``: what training changed, and what was drawn once.
    seed : int
        From which its neurons' parameters were drawn.
    carried : mapping
        What the protocol needs beside, such as the coding of the data.
    edited : tuple of str
        The arrays that the user has replaced. They win over any setting.
    test : mapping or None
        None for a run that goes on learning. Otherwise the run only tests, and this says where the test begins.
    """

    task: str
    settings: Mapping[str, Any]
    learned: Mapping[str, np.ndarray]
    drawn: Mapping[str, np.ndarray]
    seed: int
    carried: Mapping[str, Any]
    edited: tuple[str, ...] = ()
    test: Mapping[str, Any] | None = None

    def __getitem__(self, key: str) -> np.ndarray:
        return self.learned[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.learned)

    def __len__(self) -> int:
        return len(self.learned)

    def __repr__(self) -> str:
        return f"<the network of a '{self.task}' result with seed {self.seed}>"
