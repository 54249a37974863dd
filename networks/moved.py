"""Module paths of earlier releases, which keep importing."""

from brian2fused.moved import keep_importing

MOVED = {
    "description": "wiring",
    "feedforward": "presets",
    "layered": "build",
    "memory": "presets",
    "neurons": "layer",
    "recurrent": "presets",
}

keep_importing("networks", MOVED)
