"""Joining the models of several periods into one, and summing that to the whole day."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..support.arrays import Array
from .network import Model, Period


def joined(periods: list[Period], settled: dict[str, Any]) -> Model:
    """`settled` is for the model's source."""
    models = [period.model for period in periods]
    names = _names_over_the_day(models)
    of_day = list(dict.fromkeys(name for of_period in names for name in of_period))
    classes = [
        replace(users, period=number, of_day=of_day.index(name))
        for number, model in enumerate(models)
        for users, name in zip(model.classes, names[number], strict=True)
    ]
    files = tuple(file for model in models for file in model.source.files)
    return Model(
        network=models[0].network,
        classes=tuple(classes),
        source=replace(models[0].source, files=files, other_cores={}, settings=settled),
        periods=tuple(periods),
    )


def _names_over_the_day(models: list[Model]) -> list[list[str]]:
    """By period and class. Classes of one name are one class of the day. Where periods have as many
    classes as the first and none of its names, as with am_car and pm_car, they pair off in turn."""

    def names_of(model: Model) -> list[str]:
        names = [users.name.casefold() for users in model.classes]
        cores = [users.core.casefold() for users in model.classes]
        return names if len(set(names)) == len(names) else cores

    first = names_of(models[0])
    return [
        first if len(names) == len(first) and not set(names) & set(first) else names
        for names in map(names_of, models)
    ]


def day_totals(model: Model, by_class: Sequence[Array] | Array) -> list[Array]:
    """For each class of the whole day, the sum over its periods."""
    return [
        sum((by_class[number] for number in members), np.zeros(())) for members in _members(model)
    ]


def whole_day(model: Model) -> Model:
    """For tables alone: it cannot be assigned."""
    classes = []
    for members, prior in zip(_members(model), day_totals(model, model.priors), strict=True):
        parts = [model.classes[number] for number in members]
        cores = dict.fromkeys(users.core for users in parts)
        classes.append(
            replace(
                parts[0],
                core="+".join(cores),
                prior=prior,
                background=all(users.background for users in parts),
                period=0,
            )
        )
    return Model(network=model.network, classes=tuple(classes), source=model.source)


def _members(model: Model) -> list[Array]:
    of_day = np.array([users.of_day for users in model.classes])
    return [np.flatnonzero(of_day == number) for number in range(of_day.max() + 1)]
