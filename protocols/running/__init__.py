"""From settings to a finished run: tasks, back ends, watching, recording and sweeps."""
