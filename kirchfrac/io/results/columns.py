"""The columns of series.csv that stand before and after those of the probes."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from kirchfrac.forms.parts import Part
from kirchfrac.fractional.arrays import Array
from kirchfrac.runtime.parallel import global_sum
from kirchfrac.stepping.curves import Samples
from kirchfrac.stepping.form_system import FormSystem
from kirchfrac.stepping.run import Run
from kirchfrac.stepping.system import System

type Column = Callable[[Samples], Array]  # collective


class Columns(NamedTuple):
    """`panels` has the label of each column that is plotted."""

    before: dict[str, Column]
    after: dict[str, Column]
    panels: dict[str, str]


def columns_for(run: Run) -> Columns:
    system = run.system
    if isinstance(system, FormSystem):
        names = ["l2"] if len(system.parts) == 1 else [f"l2_{part.function.name}" for part in system.parts]
        norms: dict[str, Column] = {
            name: partial(_norm, system, part) for name, part in zip(names, system.parts, strict=True)
        }
        labels = {name: rf"$\|{part.function.name}\|_{{L^2}}$" for name, part in zip(names, system.parts, strict=True)}
        return Columns(norms, {}, labels)
    assert isinstance(system, System)
    mass = system.operators.mass
    # Only on demand: the names are asked for after the run has freed its matrices too.
    volumes = cache(lambda: system.assembler.times(mass, np.ones(system.assembler.size)))
    before: dict[str, Column] = {
        "l2": lambda samples: np.sqrt(samples.squared(mass)),
        "h1": lambda samples: np.sqrt(samples.gradient_squared()),
        "kirchhoff": Samples.kirchhoff,
        "integral": lambda samples: samples.dot(volumes()),
    }
    after: dict[str, Column] = (
        {"rate_l2": lambda samples: np.sqrt(samples.rate_squared())} if system.order.leading > 1 else {}
    )
    return Columns(before, after, {"l2": r"$\|u\|_{L^2}$", "kirchhoff": r"$M(\|\nabla u\|^2)$"})


def _norm(system: FormSystem, part: Part, samples: Samples) -> Array:
    weighed = system.assembler.products(system.mass, samples.rows)[:, part.dofs]
    gram = global_sum(system.assembler.comm, weighed @ samples.rows[:, part.dofs].T)
    return np.sqrt(np.maximum((samples.weights @ gram * samples.weights).sum(axis=1), 0))
