"""From a network's outputs to its answers, and to the scores that a paper reports."""

from __future__ import annotations

import numpy as np
import scipy

from neuron_models.errors import warn
from plasticity.objectives import LARGEST_CROSS_ENTROPY

from .dataset import Coding, Dataset
from .running.experiment import Variables
from .storage.result import labelled

MOST_CONFUSED = 1000  # classes, for a confusion matrix
Scores = tuple[dict[str, float], Variables]


def with_gaps(labels: np.ndarray, present: np.ndarray) -> np.ndarray:
    """NaN where no label is `present`."""
    if present.all():
        return labels
    filled = labels.astype(object if labels.dtype.kind in "UO" else float)
    filled[~present] = np.nan
    return filled


def value_scores(coding: Coding, test: Dataset, outputs: np.ndarray, scored: np.ndarray) -> Scores:
    """`outputs` are (trial, time, output), and `scored` says which of them count."""
    axes = ("trial", "time", "output")
    variables = {"predicted": labelled(axes, outputs * coding.target_scale + coding.target_offset)}
    if not scored.any():
        return {}, variables
    wanted = coding.targets(test)
    errors, counts = np.where(scored, outputs - wanted, 0), scored.sum(axis=(0, 1))
    mean = (scored * wanted).sum(axis=(0, 1)) / np.maximum(counts, 1)
    missed, variance = (errors**2).sum(axis=(0, 1)), (scored * (wanted - mean) ** 2).sum(axis=(0, 1))
    varies = variance > 1e-20 * counts
    metrics = {
        "test_loss": (missed * coding.target_scale**2).sum() / 2 / scored.any(axis=-1).sum(),
        "test_nmse": missed.sum() / counts.sum(),
        **({"test_r2": np.mean(1 - missed[varies] / variance[varies])} if varies.any() else {}),
        "chance_nmse": (scored * wanted**2).sum() / counts.sum(),
    }
    return metrics, variables | {"actual": labelled(axes, np.where(scored, test.targets, np.nan))}


def _probabilities(evidence: np.ndarray, loss: str) -> np.ndarray:
    """Under the squared error, each output is itself an estimate of its class's probability."""
    if loss == "cross-entropy":
        return np.asarray(scipy.special.softmax(evidence, axis=-1))
    positive = np.maximum(evidence, 0) + 1e-12 * scipy.special.softmax(evidence, axis=-1)
    return np.asarray(positive / positive.sum(axis=-1, keepdims=True))


def _accuracies(coding: Coding, chosen: np.ndarray, labels: np.ndarray) -> Scores:
    """Of answers, as places among the classes, against their labels."""
    actual, (_, groups, sizes) = coding.places_of(labels), np.unique(labels, return_inverse=True, return_counts=True)
    metrics = {
        "test_accuracy": np.mean(chosen == actual),
        "test_balanced_accuracy": np.mean(np.bincount(groups, chosen == actual) / sizes),
        "chance_accuracy": sizes.max() / sizes.sum(),
        "chance_balanced_accuracy": 1 / len(sizes),
    }
    if coding.width > MOST_CONFUSED:
        return metrics, {}
    confusion = np.zeros((coding.width, coding.width), int)
    np.add.at(confusion, (actual[actual >= 0], chosen[actual >= 0]), 1)
    axes = ("actual_class", "predicted_class")
    return metrics, {"confusion": labelled(axes, confusion)} | {axis: labelled(axis, coding.classes) for axis in axes}


def label_scores(
    coding: Coding,
    test: Dataset,
    outputs: np.ndarray,
    scored: np.ndarray,
    loss: str,
    last: int | None,
    class_weights: np.ndarray | None,
) -> Scores:
    """The answer is the class with the most evidence: in each frame, or on average over a trial's scored frames."""
    scored, outputs = scored[:, :, 0], np.nan_to_num(outputs)
    by_frame = scipy.special.log_softmax(outputs, axis=-1) if loss == "cross-entropy" else outputs
    per_frame = coding.per_frame or test.labels_change
    axes: tuple[str, ...]
    if per_frame:
        axes, evidence, answered, counted, labels = ("trial", "time"), by_frame, test.running, scored, test.targets
    else:
        read = (scored if scored.any() else coding.usual_frames(test, last))[:, :, None]
        read = np.where(read.any(axis=1, keepdims=True), read, test.last(last))
        axes, evidence = ("trial",), (read * by_frame).sum(axis=1) / np.maximum(read.sum(axis=1), 1)
        answered, counted, labels = test.lengths > 0, scored.any(axis=1), test.first_labels
    chosen = evidence.argmax(axis=-1)
    variables = {
        "class": labelled("class", coding.classes),
        **({} if class_weights is None else {"class_weight": labelled("class", class_weights)}),
        "probabilities": labelled(
            (*axes, "class"), np.where(answered[..., None], _probabilities(evidence, loss), np.nan)
        ),
        "predicted": labelled(axes, with_gaps(coding.classes[chosen], answered)),
    }
    if not scored.any():
        return {}, variables
    wanted = coding.targets(test)
    costs = (-wanted * by_frame if loss == "cross-entropy" else (outputs - wanted) ** 2 / 2).sum(axis=-1)
    costed = scored & wanted.any(axis=-1)
    if loss == "cross-entropy" and (worst := costs[costed].max(initial=0)) > LARGEST_CROSS_ENTROPY:
        warn(
            f"The cross-entropy of a test frame is {worst:,.0f}, and train_loss counts no frame as more than about "
            f"{LARGEST_CROSS_ENTROPY}. If learning has driven the outputs that far, lower learning_rate."
        )
    accuracies, confusion = _accuracies(coding, chosen[counted], labels[counted])
    metrics = {"test_loss": costs[costed].mean(), **accuracies}
    if class_weights is not None:
        metrics["test_weighted_loss"] = (costs * (wanted @ class_weights))[costed].mean()
    if per_frame:
        trials = np.flatnonzero(scored.any(axis=1))
        final = trials, test.frames - 1 - scored[trials, ::-1].argmax(axis=1)
        metrics["test_final_accuracy"] = np.mean(chosen[final] == coding.places_of(labels[final]))
    return metrics, variables | confusion | {"actual": labelled(axes, with_gaps(labels, counted))}
