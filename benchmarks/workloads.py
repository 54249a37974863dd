"""The networks that are timed beside JAX, each as a task and its settings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import brian2 as b2
import numpy as np

from plasticity import HEP
from protocols import Experiment, Sequences, Task, protocol, teacher_student
from protocols.tasks.sequences import learning_network
from protocols.tasks.teacher import PUPIL, add_teacher

Workload = tuple[Task, dict[str, Any]]


@protocol
def teacher_and_memory(
    settings: Any,
    sizes: Any = (10, 100, 5),
    batch: int = 50,
    epochs: int = 1,
    duration: Any = 5 * b2.second,
    settle: Any = 0 * b2.ms,
) -> Experiment:
    """Teacher-student, with memory neurons below the student."""
    run = Sequences(settings, duration, epochs, settle=settle)
    teacher = add_teacher(run.circuit, [sizes[0], 20, 20, sizes[-1]], "relu", batch, 100, 2 * np.pi / 10)
    first, student = learning_network(settings, run.circuit, sizes, batch=batch, **PUPIL)
    first.r, student.layers[-1].y = b2.linked_var(teacher.layers[0], "r"), b2.linked_var(teacher.layers[-1], "basal")
    return run.experiment(student)


def student(batch: int, width: int) -> dict[str, Any]:
    """The settings of a student with two hidden layers, which trains for longer than any measurement."""
    return {"batch": batch, "sizes": [10, width, width, 5], "epochs": 100_000}


SHAPES = [(1, 100), (1, 173), (1, 240), (1, 300), (1, 1000), (7, 77), (37, 123), (50, 100), (50, 300), (50, 1000)]
WORKLOADS: dict[str, Workload] = {
    **{f"Batch {batch}, width {width}": (teacher_student, student(batch, width)) for batch, width in SHAPES},
    "Batch 50, width 100, tanh": (teacher_student, student(50, 100) | {"activation": "tanh"}),
    "Batch 50, width 100, noise": (teacher_student, student(50, 100) | {"noise": 1e-4}),
    "Batch 50, width 100, hEP": (teacher_student, student(50, 100) | {"rule": replace(HEP, warm_up=None)}),
    "Batch 50, 32 memory neurons": (teacher_and_memory, student(50, 100) | {"sizes": [10, 100, 5], "memory": [32]}),
}
