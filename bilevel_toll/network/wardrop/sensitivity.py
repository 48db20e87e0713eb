"""How an equilibrium responds to tolls, while the same paths stay in use.

Let the columns of A be the swaps between used paths, J the Jacobian of the link costs, and E the diagonal matrix of
the inverse demand's steepness on the swaps that change a pair's trips. The used paths stay equally cheap if

    (AᵀJA + E) dz = −Aᵀ d toll,        d flow = A dz.

One solve with the transposed matrix therefore gives the derivative of a function of the flows by every toll.
"""

from functools import cached_property
from typing import Any

import numpy as np

from bilevel_toll.network.compiled import kernel
from bilevel_toll.network.graph import Floats, Integers, Positions
from bilevel_toll.network.wardrop.swaps import Swaps

RIDGE = 1e-7  # of the typical slope: links of constant cost would make the matrix singular
DAMPING = 1e-10  # of the diagonal: so would swaps that add up to another one
TOLERANCE = 1e-8
MOST_STEPS = 2000
DENSE_LINKS = 2000


class Sensitivity:
    """The linear system above. `steepness` is E's diagonal, and `coupling` is J's off-diagonal part, if any."""

    def __init__(self, swaps: Swaps, slope: Floats, steepness: Floats, coupling: Any = None) -> None:
        self.swaps, self._true_slope, self._coupling = swaps, slope, coupling
        self._swap = np.repeat(np.arange(swaps.pair.size), np.diff(swaps.start))
        self._link = swaps.links[: self._swap.size].astype(np.int64)
        gains = np.arange(self._swap.size) < swaps.middle[self._swap]
        self._weight = swaps.weight if swaps.weight.size else np.where(gains, 1.0, -1.0)
        met = np.concatenate([slope[self._link], steepness[steepness < 1e99]])
        met = met[met > 0]
        self._slope = slope + RIDGE * (np.median(met) if met.size else slope.max(initial=0.0) or 1.0)
        self._diagonal = steepness + np.bincount(self._swap, self._weight**2 * self._slope[self._link], steepness.size)
        self._diagonal[self._diagonal == 0] = np.inf  # a swap between two columns with the same links changes nothing
        self._steepness = steepness + DAMPING * np.nan_to_num(self._diagonal, posinf=0.0)

    def by_flow(self, by_cost: Floats) -> Floats:
        """The derivative by the flows of a function with this derivative by the links' costs."""
        own = np.where(by_cost != 0, self._true_slope, 0.0) * by_cost
        return own if self._coupling is None else own + self._coupling.T @ by_cost

    def adjoint(self, by_flow: Floats, by_swap: Floats) -> Floats:
        """How fast a function falls with each swap's cost, given its derivatives by the link flows and by the swaps."""
        return self._solve(by_swap + self.swaps.gather(by_flow), None if self._coupling is None else self._coupling.T)

    def consistent(self, by_swap: Floats) -> Floats:
        """These derivatives by the swaps, without their part along the moves that change no link's flow and no trips.

        An equilibrium does not settle such moves, so a function that depends on them has no derivative.
        """
        from scipy.sparse.linalg import lsqr

        detours, result = np.flatnonzero(self.swaps.source >= 0), by_swap.copy()
        if size := abs(by_swap[detours]).max(initial=0.0):
            matrix = self._matrix[detours]
            result[detours] = size * (
                matrix @ lsqr(matrix, by_swap[detours] / size, atol=1e-10, btol=1e-10, iter_lim=MOST_STEPS)[0]
            )
        return result

    def response(self, links: Integers, weight: Floats) -> Floats:
        """The columns of S = −d flow / d toll for these links, where swap s sees a toll `weight[s]` times.

        With G = A E⁻¹ Aᵀ, where E is damped to make it invertible, S = (I + GJ)⁻¹ G on the links that swaps touch.
        That gives about six digits.
        """
        swaps, size = self.swaps, self._slope.size
        touched = np.flatnonzero(np.bincount(self._link, minlength=size))
        position, response = np.full(size, -1), np.zeros((size, links.size))
        position[touched] = np.arange(touched.size)
        columns = np.flatnonzero(position[links] >= 0)
        if touched.size > DENSE_LINKS or self._coupling is not None:
            for column in columns:
                right = weight * swaps.gather(1.0 * (np.arange(size) == links[column]))
                right = self.consistent(right) if np.ptp(weight) else right
                response[:, column] = swaps.scatter(self._solve(right, self._coupling), size)
            return response

        def outer(factor: Floats) -> Floats:
            total, damped = np.zeros((touched.size, touched.size)), np.maximum(self._steepness, 1e-7 * self._diagonal)
            _outer_products(swaps.start, position[self._link], self._weight, factor / damped, total)
            return total

        ease = outer(np.ones(weight.size))
        matrix, tolled = ease * self._slope[touched], ease if (weight == 1).all() else outer(weight)
        matrix.flat[:: touched.size + 1] += 1.0
        response[np.ix_(touched, columns)] = np.linalg.solve(matrix, tolled[:, position[links[columns]]])
        return response

    def curvature(self) -> Floats:
        """An estimate of −d flow / d cost on each link: its own slope in series with its easiest detour.

        The demand of the pairs on the link gives way in parallel with that detour.
        """
        links, diagonal, square = self._link, self._diagonal[self._swap], self._weight**2
        ease = square / np.maximum(diagonal - square * self._slope[links], 1e-12 * diagonal)
        detours, total = self.swaps.source[self._swap] >= 0, np.zeros(self._slope.size)
        np.maximum.at(total, links[detours], ease[detours])
        total += np.bincount(links[~detours], ease[~detours], total.size)
        return total / (1 + total * self._slope)

    @cached_property
    def _matrix(self) -> Any:
        """Aᵀ, as a sparse matrix."""
        from scipy import sparse

        return sparse.csr_array(
            (self._weight, self._link, self.swaps.start), shape=(self._diagonal.size, self._slope.size)
        )

    def _solve(self, right: Floats, coupling: Any) -> Floats:
        if coupling is not None and right.any():
            return self._solve_asymmetric(right, coupling)
        rows = self.swaps.start.astype(np.uint64), self.swaps.links, self._weight
        return _conjugate_gradients(*rows, self._slope, self._steepness, self._diagonal, right.copy())

    def _solve_asymmetric(self, right: Floats, coupling: Any) -> Floats:
        from scipy.sparse.linalg import LinearOperator, gmres

        scale = self._diagonal**-0.5

        def product(vector: Floats) -> Floats:
            flow = self._matrix.T @ (scale * vector)
            cost = self._slope * flow + coupling @ flow
            return scale * (self._matrix @ cost + self._steepness * scale * vector)

        operator = LinearOperator((right.size, right.size), product, dtype=float)
        return scale * gmres(operator, scale * right, rtol=TOLERANCE, restart=200, maxiter=10)[0]


@kernel(allocates=False)
def _outer_products(start: Integers, position: Integers, weight: Floats, factor: Floats, total: Floats) -> None:
    for swap in range(factor.size):
        for one in range(start[swap], start[swap + 1]):
            for other in range(start[swap], start[swap + 1]):
                total[position[one], position[other]] += factor[swap] * weight[one] * weight[other]


@kernel
def _conjugate_gradients(
    start: Integers,
    link: Positions,
    weight: Floats,
    slope: Floats,
    steepness: Floats,
    diagonal: Floats,
    residual: Floats,
) -> Floats:
    """Solve the symmetric system, scaled by its diagonal."""
    solution, direction, product = np.zeros(residual.size), np.zeros(residual.size), np.zeros(residual.size)
    cost, initial, previous = np.empty(slope.size), 0.0, np.inf
    for _ in range(MOST_STEPS):
        norm = bend = 0.0
        for swap in range(residual.size):
            norm += residual[swap] * residual[swap] / diagonal[swap]
        initial = initial or norm
        if not norm > TOLERANCE * TOLERANCE * initial:
            break
        for a in range(cost.size):
            cost[a] = 0.0
        for swap in range(residual.size):
            amount = direction[swap] = residual[swap] / diagonal[swap] + norm / previous * direction[swap]
            for entry in range(start[swap], start[swap + 1]):
                cost[link[entry]] += weight[entry] * amount
        for a in range(cost.size):
            cost[a] *= slope[a]
        for swap in range(residual.size):
            value = steepness[swap] * direction[swap]
            for entry in range(start[swap], start[swap + 1]):
                value += weight[entry] * cost[link[entry]]
            product[swap], bend = value, bend + direction[swap] * value
        if bend <= 0:
            break
        for swap in range(residual.size):
            solution[swap] += norm / bend * direction[swap]
            residual[swap] -= norm / bend * product[swap]
        previous = norm
    return solution
