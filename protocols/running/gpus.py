"""The cards that this process may use, as nvidia-smi reports them."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from dataclasses import dataclass

from neuron_models import InputError

CARD = re.compile(r"GPU (\d+): (.*?) \(UUID: (\S+)\)")
SLICE = re.compile(r"\s+MIG (\S+)\s+Device\s+\d+: \(UUID: (\S+)\)")
OR_THE_CPU = "Or use backend='fused'."


@dataclass(frozen=True)
class Card:
    """A GPU, or a slice of one (MIG). What the driver does not tell is None."""

    index: int
    name: str
    uuid: str
    capability: float | None
    memory: float | None  # in bytes


def _answer(*arguments: str) -> str:
    """Empty if there is no driver, or if it does not know the question."""
    tool = shutil.which("nvidia-smi")
    try:
        done = subprocess.run(
            [tool or "nvidia-smi", *arguments], capture_output=True, text=True, timeout=60, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout


def _numbers(field: str) -> dict[int, float]:
    """By the card's place in the list."""
    lines = _answer(f"--query-gpu={field}", "--format=csv,noheader,nounits").splitlines()
    return {place: float(line) for place, line in enumerate(lines) if re.fullmatch(r"\s*\d+(\.\d+)?\s*", line)}


def installed() -> list[tuple[Card, list[Card]]]:
    """Each card, with its slices."""
    found: list[tuple[Card, list[Card]]] = []
    capabilities, mebibytes = _numbers("compute_cap"), _numbers("memory.total")
    for line in _answer("-L").splitlines():
        if card := CARD.match(line):
            size = mebibytes.get(len(found), 0) * 2**20
            memory = size if size >= 2**28 else None
            found.append((Card(int(card[1]), card[2], card[3], capabilities.get(len(found)), memory), []))
        elif (part := SLICE.match(line)) and found:
            (whole, slices), size_named = found[-1], re.search(r"(\d+)gb", part[1])
            memory = int(size_named[1]) * 1e9 if size_named else None
            slices.append(Card(whole.index, f"{whole.name}, MIG {part[1]}", part[2], whole.capability, memory))
    return found


def visible() -> list[Card]:
    """Those that CUDA_VISIBLE_DEVICES names by their index or UUID, or all. A card in slices is used through them."""
    cards, chosen = installed(), os.environ.get("CUDA_VISIBLE_DEVICES")
    if chosen is None:
        return [each for card, slices in cards for each in slices or [card]]
    found = []
    for name in (name.strip() for name in chosen.split(",")):
        matches = [part for _, slices in cards for part in slices if name[:4] == "MIG-" and part.uuid.startswith(name)]
        for card, slices in cards:
            if name == str(card.index) or (name[:4] == "GPU-" and card.uuid.startswith(name)):
                matches += slices or [card]
        if not matches:
            break  # as CUDA does
        found += matches
    if cards and not found:
        there = "; ".join(f"{card.index} or {card.uuid} ({card.name})" for card, _ in cards)
        raise InputError(
            f"CUDA_VISIBLE_DEVICES = '{chosen}' names none of the cards: {there}. Set it to one. {OR_THE_CPU}"
        )
    return found


def driver_version() -> float | None:
    """The newest CUDA that the driver can run."""
    found = re.search(r"CUDA Version: (\d+\.\d+)", _answer())
    return float(found[1]) if found else None
