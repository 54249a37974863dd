"""Module paths of earlier releases, which keep importing."""

from brian2fused.moved import keep_importing

MOVED = {
    "backends": "running.backends",
    "checkpoint": "storage.checkpoint",
    "commands": "cli.commands",
    "cuda": "running.cuda",
    "experiment": "running.experiment",
    "files": "storage.files",
    "plain": "storage.plain",
    "recording": "running.recording",
    "result": "storage.result",
    "settings": "running.settings",
    "sweeps": "running.sweeps",
    "tables": "storage.tables",
    "task": "running.task",
    "unity_build": "brian2fused.standalone",
    "values": "running.values",
    "watch": "running.watch",
}

keep_importing("protocols", MOVED)
