"""The equations of one step, to which every scheme comes down.

The unknowns are the changes w[i] = u(times[i]) - start at the stages. They are kept apart from u, because a short
step changes only the last digits of u. Arrays have a row for each stage, unless they belong to the step's start.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kirchfrac.discrete.operator import Coupling, ScaledOperator
from kirchfrac.history.arrays import Array
from kirchfrac.history.pasts import Affine


class Stages(NamedTuple):
    """Values of u and of each history operator, with a row for each of the `times`.

    The residual can be formed from these at any times, not only at the stages of a scheme.

    Attributes:
        arguments: By the index of its operator, the changes of each argument at points, at the stages of the step.
    """

    times: Array
    u: Array
    histories: Sequence[Array]
    arguments: Mapping[int, Array] = {}

    @classmethod
    def at(cls, t: float, u: Array, histories: Sequence[Array]) -> "Stages":
        """Hold the values at a single time."""
        return cls(np.array([t]), u[None], [each[None] for each in histories])

    def first(self, count: int) -> "Stages":
        """Keep the first so many times."""
        return Stages(self.times[:count], self.u[:count], [each[:count] for each in self.histories])


class Argument(NamedTuple):
    """The argument of a history operator whose past is kept at points.

    Attributes:
        evaluate: Gives its values at the first so many of some stages. It is collective.
        start: Its value at the start of the step.
    """

    evaluate: Callable[[Stages, int], Array]
    start: Array


class StepEquations(NamedTuple):
    """What the past and the data contribute to a step.

    Attributes:
        histories: Each history operator, as an affine function of w, or else of the changes of its argument.
        load: The source, plus the memory integral that u would have if it stayed at `start`.
        memory: How w adds to the memory integral.
        boundary: The changes at the degrees of freedom with Dirichlet values.
        predictor: A first guess of w. None stands for zero.
        arguments: By the index of its operator, each argument that is kept at points.
        for_outputs: How many of the histories, at their end, only the outputs need.
    """

    times: Array
    start: Array
    histories: Sequence[Affine]
    load: Array
    memory: list[Coupling]
    boundary: Array
    predictor: Array | None
    arguments: Mapping[int, Argument] = {}
    for_outputs: int = 0

    @property
    def history_weights(self) -> list[Array]:
        return [each.weights for each in self.histories]

    def stages(self, change: Array, *, with_outputs: bool = False) -> Stages:
        """Evaluate u and its histories at the `times`, from w there. It is collective if there are `arguments`.

        The stages come first among the times, and there may be further ones.
        """
        values: list[Array] = []
        of_arguments: dict[int, Array] = {}
        stages = Stages(self.times, self.start + change, values, of_arguments)
        needed = len(self.histories) - (0 if with_outputs else self.for_outputs)
        for index, history in enumerate(self.histories[:needed]):
            count = history.weights.shape[1]
            if index in self.arguments:
                evaluate, start = self.arguments[index]
                of_arguments[index] = evaluate(stages, count) - start
            values.append(history(of_arguments.get(index, change[:count])))
        return stages


class StageSystem(NamedTuple):
    """The equations of a step with their nonlinear terms linearised. At each stage i,

        (couplings @ w)[i] + history[i] + m[i] * diffusion[i] @ (start + w[i]) = load[i].

    Here m[i] is the Kirchhoff coefficient M(|grad(start + w[i])|^2), unless a scheme supplies it.

    Attributes:
        history: The linear terms of the history operators at w = 0.
        guess: Where the search for w starts. None stands for zero.
        is_linearised: Whether it stands for nonlinear equations, near the guess.
    """

    step: StepEquations
    couplings: list[Coupling]
    history: Array
    diffusion: list[ScaledOperator]
    load: Array
    guess: Array | None
    is_linearised: bool = False

    def lifted_guess(self, fixed: np.ndarray) -> Array:
        """Return the guess with the Dirichlet values at the `fixed` degrees of freedom."""
        change = np.zeros(self.load.shape) if self.guess is None else self.guess.copy()
        change[:, fixed] = self.step.boundary
        return change


class StepSolution(NamedTuple):
    """The solution of a step's equations.

    Attributes:
        change: w.
        u: start + w.
        coefficients: The Kirchhoff coefficient that each stage used.
        gradients_squared: |grad u|^2 at each stage, if the coefficients were found from it.
        jacobian: The couplings of the last linearisation, starting with the memory's. The diffusion is not among them.
        new_samples: At how many stages the Jacobian of the nonlinear terms should be assembled anew, before it is used
            at this solution. It is zero if the last one still serves.
    """

    change: Array
    u: Sequence[Array]
    coefficients: Array
    gradients_squared: Array = np.empty(0)
    jacobian: Sequence[Coupling] = ()
    new_samples: int = 0
